//! Checks a vbmeta's signature, and its descriptors against the partitions present.

use std::sync::Arc;

use zerocopy::{FromBytes, big_endian::U32};

use super::{
    FOOTER_SIZE, Vbmeta,
    descriptor::{Descriptor, Digest, StoredTree},
};
use crate::{
    codec::{
        digest::{Algorithm, sha256},
        hash_tree::HashTree,
        signature::PublicKey,
    },
    error::{Context, Result},
    format::{
        PartitionImage,
        check::{Check, Verdict, Verifier},
    },
    limits::{self, MAX_UNIT},
    source::{Fields, Slicing, Src, hex},
};

const ABSENT: &str = "the partition is not among the inputs";

/// The start of an RSA public key. The modulus follows it.
#[derive(FromBytes)]
#[repr(C)]
struct RawKeyHeader {
    key_num_bits: U32,
    _n0inv: U32,
}

/// The checks of the vbmeta that `holder` is or has in its footer.
pub fn checks(holder: &PartitionImage, verifier: &Verifier) -> Vec<Check> {
    let vbmeta = match Vbmeta::find(holder.image) {
        Ok(Some(vbmeta)) => Arc::new(vbmeta),
        Ok(None) => return Vec::new(),
        Err(error) => return vec![Check::done("avb-signature", "", error.into())],
    };
    let own_digests = own_digests(&vbmeta, holder.name);
    let mut checks =
        vec![Check::done("avb-signature", "", signature(&vbmeta).unwrap_or_else(Verdict::from))];
    for (index, descriptor) in vbmeta.descriptors.iter().enumerate() {
        let (name, partition, bytes) = match descriptor {
            Descriptor::Chain { partition, .. } => ("avb-chain", partition, 0),
            Descriptor::Digest(Digest { partition, image_size, tree, .. }) => {
                (if tree.is_some() { "avb-hashtree" } else { "avb-hash" }, partition, *image_size)
            }
            _ => continue,
        };
        let may_be_own = own_digests.contains(&index);
        let rivals: Vec<_> = own_digests.iter().copied().filter(|&other| other != index).collect();
        let is_own = partition.is_empty() || (may_be_own && rivals.is_empty());
        let forms = if is_own { vec![Ok(holder.image.clone())] } else { (holder.other)(partition) };
        let own_image = holder.image.clone();
        let vbmeta = vbmeta.clone();
        let verifier = verifier.clone();
        let is_digest = matches!(descriptor, Descriptor::Digest(_));
        let covered: Vec<_> =
            if is_digest { forms.iter().flatten().cloned().collect() } else { Vec::new() };
        let bytes = if forms.is_empty() { 0 } else { bytes };
        let check = Check::new(name, partition, bytes, move || {
            let descriptor = &vbmeta.descriptors[index];
            let mut rivals = rivals.iter().map(|&rival| &vbmeta.descriptors[rival]);
            // If several digests may be the image's own, the one that matches it is taken to be.
            if may_be_own
                && !is_own
                && (holds(descriptor, &own_image, &verifier)
                    || !rivals.any(|rival| holds(rival, &own_image, &verifier)))
            {
                return Ok(judge_forms(descriptor, vec![Ok(own_image)], &verifier));
            }
            Ok(judge_forms(descriptor, forms, &verifier))
        });
        checks.push(check.covering(covered));
    }
    checks
}

/// The indexes of the descriptors that may describe the image whose footer leads to `vbmeta`.
///
/// One of them does, even if the file has been renamed. Those with the image's name are preferred,
/// then those with its size, and failing both, any may be the one.
fn own_digests(vbmeta: &Vbmeta, own_name: &str) -> Vec<usize> {
    /// The image is hashed once for each candidate, so their number is bounded.
    const MOST: usize = 8;
    let Some(original_size) = vbmeta.original_size else { return Vec::new() };
    let mut by_name = Vec::new();
    let mut by_size = Vec::new();
    let mut all = Vec::new();
    for (index, descriptor) in vbmeta.descriptors.iter().enumerate() {
        let Descriptor::Digest(digest) = descriptor else { continue };
        if digest.partition.is_empty() || digest.partition.eq_ignore_ascii_case(own_name) {
            by_name.push(index);
        }
        // A hash tree covers the image up to the end of its last block.
        let padding = digest.tree.as_ref().map_or(1, |tree| tree.block_size.into());
        if digest.image_size.checked_sub(original_size).is_some_and(|excess| excess < padding) {
            by_size.push(index);
        }
        all.push(index);
    }
    let best = [by_name, by_size, all].into_iter().find(|indexes| !indexes.is_empty());
    best.into_iter().flatten().take(MOST).collect()
}

/// The verdict on the first form of a partition that passes, or else on the last.
fn judge_forms(descriptor: &Descriptor, forms: Vec<Result<Src>>, verifier: &Verifier) -> Verdict {
    let mut verdict = Verdict::NotChecked(ABSENT.into());
    for image in forms {
        let outcome = image.and_then(|image| judge(descriptor, &image, verifier));
        verdict = outcome.unwrap_or_else(Verdict::from);
        if matches!(verdict, Verdict::Passed(_)) {
            break;
        }
    }
    verdict
}

fn holds(descriptor: &Descriptor, image: &Src, verifier: &Verifier) -> bool {
    matches!(judge(descriptor, image, verifier), Ok(Verdict::Passed(_)))
}

fn judge(descriptor: &Descriptor, image: &Src, verifier: &Verifier) -> Result<Verdict> {
    match descriptor {
        Descriptor::Chain { key, .. } => chain(image, &key.0),
        // vbmeta.img repeats the descriptor in a partition's own footer.
        Descriptor::Digest(digest) => verifier.once(image, &digest.raw, || contents(image, digest)),
        _ => Verdict::not_checked("it describes no partition"),
    }
}

fn signature(vbmeta: &Vbmeta) -> Result<Verdict> {
    let algorithm = match vbmeta.header.algorithm_type.get() {
        0 if vbmeta.signature.is_empty() => {
            return Verdict::not_checked("the vbmeta is not signed");
        }
        1..=3 => Algorithm::Sha256,
        4..=6 => Algorithm::Sha512,
        7 | 8 => bail!(Unsupported, "{} signatures are not supported", vbmeta.algorithm()),
        other => bail!(Damaged, "the vbmeta has a signature, but names algorithm {other}"),
    };
    let mut hasher = algorithm.hasher();
    hasher.update(&vbmeta.signed);
    let digest = hasher.finalize();
    ensure!(
        *digest == *vbmeta.hash,
        Damaged,
        "the vbmeta's hash is {}, not the declared {}",
        hex(&digest),
        hex(&vbmeta.hash)
    );
    let modulus = modulus(&vbmeta.key.0).at(|| "the public key")?;
    let is_valid =
        PublicKey::from_modulus(modulus)?.verifies(algorithm, &digest, &vbmeta.signature);
    ensure!(is_valid, Damaged, "the signature does not match the vbmeta and its key");
    let algorithm = vbmeta.algorithm();
    let key = hex(&sha256(&vbmeta.key.0));
    Ok(Verdict::Passed(format!(
        "{algorithm} with the enclosed key (SHA-256 {key}), which shows integrity, not origin"
    )))
}

fn modulus(key: &[u8]) -> Result<&[u8]> {
    let header: RawKeyHeader = key.record(0)?;
    key.range(size_of::<RawKeyHeader>(), header.key_num_bits.get() as usize / 8)
}

/// Checks that the vbmeta of `image` is signed with `key`, as a chain descriptor demands.
fn chain(image: &Src, key: &[u8]) -> Result<Verdict> {
    let Some(vbmeta) = Vbmeta::find(image)? else {
        let footer = image.len()?.saturating_sub(FOOTER_SIZE as u64);
        if image.read_up_to(footer, FOOTER_SIZE)? == [0; FOOTER_SIZE] {
            return Verdict::not_checked(
                "the partition ends in zeros, not in a footer, as when it is dumped from a \
                 larger space",
            );
        }
        return Ok(Verdict::Failed(
            "the partition has no vbmeta at its start, and no footer at its end".into(),
        ));
    };
    match signature(&vbmeta)? {
        Verdict::Passed(_) => {
            Ok(Verdict::compare("key's SHA-256", &sha256(&vbmeta.key.0), &sha256(key)))
        }
        _ => Ok(Verdict::Failed("the partition's vbmeta is not signed".into())),
    }
}

fn contents(image: &Src, descriptor: &Digest) -> Result<Verdict> {
    if descriptor.digest.is_empty() {
        return Verdict::not_checked("the digest is kept on the device");
    }
    let algorithm = Algorithm::named(&descriptor.algorithm)?;
    image.require(0, descriptor.image_size)?;
    let data = image.slice("avb", 0, descriptor.image_size);
    let Some(tree) = &descriptor.tree else {
        let found = algorithm.of_source(&descriptor.salt, &*data)?;
        return Ok(Verdict::compare(&descriptor.algorithm, &found, &descriptor.digest));
    };
    let recipe = HashTree {
        data,
        algorithm,
        salt: descriptor.salt.clone(),
        data_block: tree.block_size.into(),
        hash_block: tree.hash_block_size.into(),
    };
    hash_tree(image, &recipe, tree, &descriptor.digest)
}

fn hash_tree(
    image: &Src,
    recipe: &HashTree,
    stored: &StoredTree,
    declared: &[u8],
) -> Result<Verdict> {
    let len = recipe.stored_len()?;
    limits::check("the size of a hash tree", len, MAX_UNIT)?;
    let mut tree = vec![0; len as usize];
    let verdict = Verdict::compare("root digest", &recipe.build(&mut tree)?, declared);
    let Verdict::Passed(root) = &verdict else { return Ok(verdict) };
    // avbtool can blank a tree, to be rebuilt on the device.
    if stored.tree_size == 0 || image.read_up_to(stored.tree_offset, 8)? == b"ZeRoHaSH" {
        return Ok(Verdict::Passed(format!("{root}; the image stores no tree")));
    }
    ensure!(
        stored.tree_size == len,
        Damaged,
        "the stored tree has {} bytes, not {len}",
        stored.tree_size
    );
    let mut expected = &tree[..];
    image.slice("avb", stored.tree_offset, len).scan(|bytes| {
        ensure!(
            expected.split_off(..bytes.len()) == Some(bytes),
            Damaged,
            "the data gives the root digest, but the stored tree differs from it"
        );
        Ok(())
    })?;
    Ok(Verdict::Passed(format!("{root}, and the stored tree")))
}
