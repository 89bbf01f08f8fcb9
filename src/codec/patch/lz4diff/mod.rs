//! Applies LZ4DIFF patches: the clusters of an EROFS file are decompressed, patched, and
//! compressed again.

mod header;

use std::{panic::resume_unwind, thread};

pub use header::MAGIC;
use header::{Cluster, Header, Side};

use super::{Patcher, bsdiff, puff};
use crate::{
    codec::{
        digest::sha256,
        lz4::{
            compress::{self, Compressor, Method},
            decode_block_start,
        },
    },
    error::{Context, Result},
    limits::{CHECKSUMS, KIB},
    source::cores,
    sync::Mutex,
};

/// The types of inner patch.
const BSDIFF: u64 = 0;
const PUFFDIFF: u64 = 1;

/// The zeros before the data of a cluster fill less than one block.
const LONGEST_PADDING: usize = 4096;
/// Compressing is the slow step. One more core is used for every so many plain bytes.
const BYTES_PER_THREAD: usize = 256 * KIB as usize;

/// Patches `old` into `output`, which it fills.
pub fn apply(patcher: &Patcher, old: Vec<u8>, patch: &[u8], output: &mut [u8]) -> Result<()> {
    patch_into(patcher, old, patch, output).at(|| "lz4diff patch")
}

fn patch_into(patcher: &Patcher, old: Vec<u8>, patch: &[u8], output: &mut [u8]) -> Result<()> {
    let Header { source, destination, inner_type, inner_patch } = Header::parse(patch)?;
    ensure!(
        source.stored_len == old.len() && destination.stored_len == output.len(),
        Damaged,
        "its clusters are from {} bytes to {}, not from {} to {}",
        source.stored_len,
        destination.stored_len,
        old.len(),
        output.len()
    );
    let lists = size_of_val(&source.clusters[..]) + size_of_val(&destination.clusters[..]);
    let _reservation = patcher.reserve(source.plain_len + destination.plain_len + lists);
    let old_plain = decompress(&source, &old)?;
    drop(old);
    let mut plain = vec![0; destination.plain_len];
    let len = match inner_type {
        // The braces free the old bytes before the slow step, as the move does in the next arm.
        BSDIFF => bsdiff::apply(&{ old_plain }, inner_patch, &mut plain)?,
        PUFFDIFF => puff::apply(patcher, old_plain, inner_patch, &mut plain)?,
        _ => bail!(Unsupported, "its inner patch has the unknown type {inner_type}"),
    };
    ensure!(len == plain.len(), Damaged, "its inner patch gives too little");
    compress(&destination, &plain, output)
}

fn decompress(side: &Side, old: &[u8]) -> Result<Vec<u8>> {
    let mut plain = vec![0; side.plain_len];
    for (index, cluster) in side.clusters.iter().enumerate() {
        let stored = &old[cluster.stored.clone()];
        let output = &mut plain[cluster.plain.clone()];
        if !cluster.is_compressed() {
            output.copy_from_slice(&stored[..output.len()]);
            continue;
        }
        let longest = if side.has_zero_padding { LONGEST_PADDING } else { 0 };
        let padding = stored.iter().take(longest).take_while(|&&byte| byte == 0).count();
        decode_block_start(&stored[padding..], output).at(|| format!("source cluster {index}"))?;
    }
    Ok(plain)
}

/// Makes the clusters of `side` out of `plain`. They share no history, so threads take them in turn.
fn compress(side: &Side, plain: &[u8], mut output: &mut [u8]) -> Result<()> {
    let queue = Mutex::new(side.clusters.iter().enumerate().map(|(index, cluster)| {
        let stored = output.split_off_mut(..cluster.stored.len());
        (index, cluster, stored.expect("the clusters add up to the output"))
    }));
    let work = || {
        let mut compressor = side.method.map(Compressor::new).transpose()?;
        // The braces release the lock before the cluster is compressed.
        while let Some((index, cluster, stored)) = { queue.lock().next() } {
            make_cluster(side, cluster, compressor.as_mut(), plain, stored)
                .at(|| format!("cluster {index}"))?;
        }
        Ok(())
    };
    thread::scope(|scope| {
        let mut helpers = Vec::new();
        for _ in 1..cores().min(plain.len() / BYTES_PER_THREAD) {
            // Whatever a thread that cannot be started would have done is left to the others.
            helpers.extend(thread::Builder::new().spawn_scoped(scope, work).ok());
        }
        let mut outcome = work();
        for helper in helpers {
            outcome = outcome.and(helper.join().unwrap_or_else(|panic| resume_unwind(panic)));
        }
        outcome
    })
}

fn make_cluster(
    side: &Side,
    cluster: &Cluster,
    compressor: Option<&mut Compressor>,
    plain: &[u8],
    stored: &mut [u8],
) -> Result<()> {
    if cluster.is_compressed() {
        let compressor = compressor.ok_or_else(|| error!(Damaged, "it names no compression"))?;
        // The compressor sees all that follows the cluster too, as it did in mkfs.erofs.
        let len = compressor.fill(&plain[cluster.plain.start..], stored)?;
        stored[len..].fill(0);
        if side.has_zero_padding {
            stored.rotate_left(len);
        }
    } else {
        let (data, padding) = stored.split_at_mut(cluster.plain.len());
        data.copy_from_slice(&plain[cluster.plain.clone()]);
        padding.fill(0);
    }
    check_hash(side, cluster, stored)?;
    if !cluster.fix_up.is_empty() {
        let compressed = stored.to_vec();
        let len = bsdiff::apply(&compressed, cluster.fix_up, stored).at(|| "fix-up")?;
        ensure!(len == stored.len(), Damaged, "its fix-up gives too little");
    }
    Ok(())
}

/// Short of the partition's hash, this is the only sign that the generator compressed otherwise.
fn check_hash(side: &Side, cluster: &Cluster, stored: &[u8]) -> Result<()> {
    let is_plain_and_unhashed = cluster.sha256.is_empty() && !cluster.is_compressed();
    if is_plain_and_unhashed || sha256(stored) == cluster.sha256 || !CHECKSUMS {
        return Ok(());
    }
    ensure!(!cluster.sha256.is_empty(), Unsupported, "it has no hash to check its compression by");
    ensure!(cluster.is_compressed(), Damaged, "it does not have the SHA-256 that the patch states");
    let library = format!("liblz4 {}", compress::library_version());
    // Version 1.10.0 gave the lowest levels a new algorithm. No other change is known.
    if let Some(Method::HighCompression { level: level @ 1..=2 }) = side.method {
        bail!(
            Unsupported,
            "{library} does not compress it to the bytes that the patch states; at LZ4HC level \
             {level} it differs from the liblz4 of Android 13 to 15.0"
        );
    }
    bail!(
        Damaged,
        "{library} does not compress it to the bytes that the patch states; the patch is damaged, \
         or was made with another compressor"
    )
}
