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

use super::ota_metadata::earlier_build;
use crate::{
    codec::{Codec, Expected, Stream, patch::Patcher},
    error::{Context, Result},
    format::{Env, Opened, decode_text, set::File},
    limits::MAX_TABLE,
    source::{Canvas, ExtentMap, Mapping, Memory, Src},
};

const LAYER: &str = "block-ota";

/// The files of one partition, not yet opened.
struct Files {
    partition: String,
    list: Option<File>,
    /// The pieces of `new.dat` in order, with an error in the place of each run of missing numbers.
    data: Vec<Result<File>>,
    /// Whether the first of those is sure to be the start of the data.
    has_first_piece: bool,
    /// Brotli has no magic, so only the name tells.
    is_brotli: bool,
    op_list: Option<File>,
    metadata: Option<File>,
    patches: Option<File>,
    updater_script: Option<File>,
}

impl Files {
    /// `new.dat` with its pieces joined, and the part of it that is in the right place even if a
    /// piece is short or missing.
    fn join_data(&self, env: &Arc<Env>) -> Result<(Src, Option<Src>)> {
        let mut pieces = Vec::new();
        // The pieces after a gap cannot be placed, so salvage keeps those before it.
        for piece in self.data.iter().take_while(|piece| piece.is_ok() || !env.salvage) {
            pieces.push(piece.clone()?.decompressed(env)?);
        }
        let first_piece = if self.has_first_piece { pieces.first().cloned() } else { None };
        let data = match &pieces[..] {
            [] => bail!(Damaged, "{}.new.dat is missing", self.partition),
            [only] => only.clone(),
            _ => ExtentMap::concat("pieces", pieces)?,
        };
        Ok((data, first_piece))
    }

    /// The decoded `new.dat`, of which the list uses `needed` bytes.
    fn new_data(&self, needed: u64, env: &Arc<Env>) -> Result<Src> {
        let (data, first_piece) = match self.join_data(env) {
            Ok((data, _)) if self.is_brotli && needed > 0 => {
                let expected = Expected { len: Some(needed), ..Expected::default() };
                return Ok(Stream::open(Codec::Brotli, &data, expected, &env.decoding));
            }
            Ok(joined) if !self.is_brotli => joined,
            Err(cause) if needed > 0 => return Err(cause),
            _ => return Ok(Memory::source([])),
        };
        let Some(found) = data.known_len() else { return Ok(data) };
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
            return Ok(data);
        }
        first_piece.ok_or_else(|| {
            error!(Truncated, "new.dat is too short, and its piece 0 may be what is missing")
        })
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
    let cause = match &env.base {
        Some(base) => match base.partition(partition, None)? {
            Some((image, label)) => return Ok((Before::Old(image), label)),
            None => format!("the base has no partition {partition}"),
        },
        None => "--base gives it".into(),
    };
    let error = error!(NeedsBase, "the update is incremental, and needs the blocks of {build}");
    Ok((Before::Unknown(error.hint(cause)), String::new()))
}

/// How many of the `size` bytes of an image are neither `written` nor covered by one of `hashes`.
fn unhashed_bytes(written: &Canvas, hashes: &RangeHashes, size: u64) -> Result<u64> {
    let mut hashed = written.clone();
    for hash in hashes.before.iter().chain(&hashes.after) {
        for &(offset, len) in hash.ranges.0.iter().filter(|(offset, _)| *offset < size) {
            hashed.paint(offset, len.min(size - offset), Mapping::Hole)?;
        }
    }
    Ok(size.saturating_sub(hashed.painted()))
}

fn open(files: &Files, env: &Arc<Env>) -> Result<Opened> {
    let partition = &files.partition;
    let list_name = format!("{partition}.transfer.list");
    let Some(list) = &files.list else { bail!(Damaged, "{list_name} is missing") };
    let list = list.decompressed(env)?;
    let metadata = files.metadata.as_ref().map(File::stored).transpose()?;
    let bytes = list.read_all("the list", MAX_TABLE).at(|| &list_name)?;
    let text = decode_text(&bytes);
    let list = List::new(&text).at(|| &list_name)?;
    let totals = list.totals().at(|| &list_name)?;
    let new_data = files.new_data(totals.new_bytes, env)?;

    let expected_build = metadata.as_ref().map_or(Ok(None), earlier_build)?;
    let is_incremental = totals.has_transfers || expected_build.is_some();
    let (before, base_label) = if is_incremental {
        find_old(partition, expected_build.as_deref(), env)?
    } else {
        (Before::Nothing, String::new())
    };
    let range_hashes = if is_incremental { files.range_hashes()? } else { RangeHashes::default() };
    let update = Arc::new(Update {
        partition: partition.clone(),
        patches: match &files.patches {
            Some(file) => file.stored(),
            None => Err(error!(Truncated, "{partition}.patch.dat is missing")),
        },
        patcher: Patcher::new(&env.decoding.cache),
        base_label,
        expected_build: expected_build.clone(),
    });
    let has_hashed_transfers = totals.has_transfers && list.has_hashes();
    // A transfer with hashes checks its own source. Without them, only the script can vouch.
    let vouched = match (&before, &range_hashes.before) {
        (Before::Old(old), Some(hash)) if !has_hashed_transfers => {
            Before::Old(old::vouched_for_by_script(old, hash, &update)?)
        }
        _ => before.clone(),
    };

    let mut replay = Replay::new(&update, &env.decoding.cache, &new_data, &vouched);
    list.for_each(|line, command| replay.run(line, command)).at(|| &list_name)?;
    let size = size::of_image(files, &replay.image(replay.written.end(), &before)?, &before)?;
    let image = match &vouched {
        Before::Old(old) if has_hashed_transfers => {
            let unwritten = match &range_hashes.before {
                Some(hash) if replay.witnesses.is_empty() => {
                    old::vouched_for_by_script(old, hash, &update)?
                }
                _ => old::vouched_for_by_transfers(old, &replay.witnesses)?,
            };
            replay.image(size, &Before::Old(unwritten))?
        }
        _ => replay.image(size, &vouched)?,
    };

    let mut report = BlockOta {
        unhashed_blocks: unhashed_bytes(&replay.written, &range_hashes, size)? / BLOCK,
        info: Info {
            version: list.version,
            commands: totals.commands,
            new_blocks: totals.new_bytes / BLOCK,
            compression: files.is_brotli.then_some("brotli"),
            image_size: size,
            incremental: is_incremental,
            expected_build,
        },
        warning: None,
        update,
        image: image.clone(),
        old: if let Before::Old(old) = &before { Some(old.clone()) } else { None },
        has_transfers: totals.has_transfers,
        has_hashes: list.has_hashes(),
        range_hashes,
    };
    report.warning = base_warning(&report, &before, &replay);
    Ok(Opened::bytes(image, Arc::new(report)))
}

/// A warning if the image needs blocks of the earlier build that are absent or cannot be checked.
fn base_warning(report: &BlockOta, before: &Before, replay: &Replay) -> Option<String> {
    let keeps_old_blocks = replay.written.painted() < report.info.image_size;
    let uses_old = report.has_transfers || keeps_old_blocks;
    let is_unchecked = if report.has_transfers && report.has_hashes {
        replay.witnesses.is_empty() && keeps_old_blocks
    } else {
        uses_old
    };
    match before {
        Before::Unknown(cause) if uses_old => Some(format!("part of the image gives EIO: {cause}")),
        Before::Old(_) if is_unchecked && report.range_hashes.before.is_none() => Some(format!(
            "the update has no hash of the earlier build, so if {} is not that build, the image \
             has wrong bytes",
            report.update.base_label
        )),
        _ => None,
    }
}
