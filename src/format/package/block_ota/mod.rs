//! Block-based updates: a `transfer.list` makes an image of the blocks of `new.dat`, and in an
//! incremental update also of the earlier build and the patches in `patch.dat`.

mod list;
mod old;
mod replay;
mod report;
pub mod set;
mod size;
mod transfer;
mod updater_script;

use std::sync::Arc;

use list::{BLOCK, List};
use replay::{Before, Replay};
use report::{BlockOta, Info};
use transfer::Update;
use updater_script::RangeHashes;

use crate::{
    codec::{Codec, Expected, Stream, patch::Patcher},
    error::{Context, Result},
    format::{Env, Opened, decode_text, set::File},
    limits::{MAX_TABLE, MIB},
    source::{Mapping, Memory, Src},
};

const LAYER: &str = "block-ota";

/// The files of one partition.
struct Files {
    partition: String,
    list: Src,
    /// `new.dat` with its pieces joined, or why it cannot be had.
    data: Result<Src>,
    /// The part of `data` that is in the right place even if a piece is short or missing.
    first_piece: Option<Src>,
    /// Brotli has no magic, so only the name tells.
    is_brotli: bool,
    /// The file `dynamic_partitions_op_list`.
    op_list: Option<Src>,
    /// The file `META-INF/com/android/metadata`.
    metadata: Option<Src>,
    /// `patch.dat`, or why it cannot be had.
    patches: Result<Src>,
    updater_script: Option<File>,
}

impl Files {
    /// The decoded `new.dat`, of which the list uses `needed` bytes.
    fn new_data(&self, needed: u64, env: &Env) -> Result<Src> {
        let data = match &self.data {
            Ok(data) if self.is_brotli && needed > 0 => {
                let expected = Expected { len: Some(needed), ..Expected::default() };
                return Ok(Stream::open(Codec::Brotli, data, expected, &env.decoding));
            }
            Ok(data) if !self.is_brotli => data,
            Err(cause) if needed > 0 => return Err(cause.clone()),
            _ => return Ok(Memory::source([])),
        };
        let Some(found) = data.known_len() else { return Ok(data.clone()) };
        ensure!(
            found >= needed || env.salvage,
            Truncated,
            "new.dat has {found} bytes, but the list needs {needed}; it is truncated or lacks a \
             piece"
        );
        ensure!(
            found < needed.saturating_add(BLOCK) || env.salvage,
            Damaged,
            "new.dat has {found} bytes, but the list uses only {needed}; they do not belong \
             together, or the list is truncated"
        );
        if found >= needed {
            return Ok(data.clone());
        }
        self.first_piece.clone().ok_or_else(|| {
            error!(Truncated, "new.dat is too short, and its piece 0 may be what is missing")
        })
    }

    /// The fingerprint of the earlier build, if the package says that it is incremental.
    fn expected_build(&self) -> Result<Option<String>> {
        let Some(metadata) = &self.metadata else { return Ok(None) };
        let bytes = metadata.read_all("the metadata", MIB)?;
        Ok(super::ota_metadata::earlier_build(&decode_text(&bytes)))
    }

    fn range_hashes(&self) -> Result<RangeHashes> {
        let Some(script) = &self.updater_script else { return Ok(RangeHashes::default()) };
        let bytes = script.stored()?.read_all("it", MAX_TABLE).at(|| "updater-script")?;
        Ok(RangeHashes::find(&decode_text(&bytes), &self.partition))
    }
}

/// What an incremental update applies to, and the name of the `--base` that has it.
fn find_old(partition: &str, build: Option<&str>, env: &Env) -> Result<(Before, String)> {
    let build = build.map_or("an earlier build".into(), |build| format!("the build {build}"));
    let cause = match env.base.as_ref().map(|base| base.partition(partition, None)).transpose()? {
        Some(Some((image, label))) => return Ok((Before::Old(image), label)),
        Some(None) => format!("the base has no partition {partition}"),
        None => "--base gives it".into(),
    };
    let error = error!(NeedsBase, "the update is incremental, and needs the blocks of {build}");
    Ok((Before::Unknown(error.hint(cause)), String::new()))
}

fn open(files: &Files, env: &Env) -> Result<Opened> {
    let place = || format!("{}.transfer.list", files.partition);
    let bytes = files.list.read_all("the list", MAX_TABLE).at(place)?;
    let text = decode_text(&bytes);
    let list = List::new(&text).at(place)?;
    let summary = list.summary().at(place)?;
    let new_data = files.new_data(summary.new_bytes, env)?;

    let expected_build = files.expected_build()?;
    let is_incremental = summary.has_transfers || expected_build.is_some();
    let (before, base_label) = match is_incremental {
        true => find_old(&files.partition, expected_build.as_deref(), env)?,
        false => (Before::Nothing, String::new()),
    };
    let range_hashes = if is_incremental { files.range_hashes()? } else { RangeHashes::default() };
    let update = Arc::new(Update {
        partition: files.partition.clone(),
        patches: files.patches.clone(),
        patcher: Patcher::new(&env.decoding.cache),
        base_label,
        expected_build: expected_build.clone(),
    });
    let has_hashed_transfers = summary.has_transfers && list.has_hashes();
    let vouched = match (&before, &range_hashes.before) {
        (Before::Old(old), Some(hash)) if !has_hashed_transfers => {
            Before::Old(old::vouched_for_by_script(old, hash, &update)?)
        }
        _ => before.clone(),
    };

    let mut replay = Replay::new(&update, &env.decoding.cache, &new_data, &vouched);
    list.for_each(|line, command| replay.run(line, command)).at(place)?;
    let size = size::of_image(files, &replay.image(replay.written.end(), &before)?, &before)?;
    let image = match &vouched {
        Before::Old(old) if has_hashed_transfers => {
            let unwritten =
                match range_hashes.before.as_ref().filter(|_| replay.witnesses.is_empty()) {
                    Some(hash) => old::vouched_for_by_script(old, hash, &update)?,
                    None => old::vouched_for_by_transfers(old, &replay.witnesses)?,
                };
            replay.image(size, &Before::Old(unwritten))?
        }
        _ => replay.image(size, &vouched)?,
    };

    let uses_old = summary.has_transfers || replay.written.painted() < size;
    let is_unchecked = match has_hashed_transfers {
        true => replay.witnesses.is_empty() && replay.written.painted() < size,
        false => uses_old,
    };
    let warning = match &before {
        Before::Unknown(cause) if uses_old => Some(format!("part of the image gives EIO: {cause}")),
        Before::Old(_) if is_unchecked && range_hashes.before.is_none() => Some(format!(
            "the update has no hash of the earlier build, so if {} is not that build, the image \
                 has wrong bytes",
            update.base_label
        )),
        _ => None,
    };
    let mut hashed = replay.written.clone();
    for hash in range_hashes.before.iter().chain(&range_hashes.after) {
        for &(offset, len) in hash.ranges.0.iter().filter(|(offset, _)| *offset < size) {
            hashed.paint(offset, len.min(size - offset), Mapping::Hole)?;
        }
    }
    let report = BlockOta {
        unhashed_blocks: size.saturating_sub(hashed.painted()) / BLOCK,
        info: Info {
            version: list.version,
            commands: summary.commands,
            new_blocks: summary.new_bytes / BLOCK,
            compression: files.is_brotli.then_some("brotli"),
            image_size: size,
            incremental: is_incremental,
            expected_build,
        },
        warning,
        update,
        image: image.clone(),
        old: if let Before::Old(old) = before { Some(old) } else { None },
        has_transfers: summary.has_transfers,
        has_hashes: list.has_hashes(),
        range_hashes,
    };
    Ok(Opened::bytes(image, Arc::new(report)))
}
