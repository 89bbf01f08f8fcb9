//! Block-based updates: a `transfer.list` lays the blocks of `new.dat` out as an image.

mod script;
pub mod set;

use std::sync::Arc;

use script::{BLOCK, Script, Unnamed};
use serde::Serialize;
use zerocopy::{
    FromBytes,
    little_endian::{U16, U32},
};

use crate::{
    codec::{Codec, Expected, Stream},
    error::{Context, Result},
    format::{Details, Env, Opened, Report, boot::avb::Vbmeta, decode_text, details},
    limits::{MAX_TABLE, MIB},
    source::{Extents, Memory, Origin, Src},
};

const EXT4_SUPERBLOCK_OFFSET: u64 = 1024;
const EXT4_MAGIC: u16 = 0xef53;

/// The start of an ext4 superblock, as far as it gives the size of the file system.
#[derive(FromBytes)]
#[repr(C)]
struct RawExt4Superblock {
    _s_inodes_count: U32,
    s_blocks_count_lo: U32,
    _other_counts: [U32; 4],
    s_log_block_size: U32,
    _groups_and_mounts: [U32; 7],
    s_magic: U16,
    _state: [U16; 3],
}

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
}

#[derive(Serialize)]
struct Info {
    version: u32,
    commands: u64,
    new_blocks: u64,
    compression: Option<&'static str>,
    image_size: u64,
}

struct BlockOta {
    info: Info,
    warning: Option<String>,
}

impl Report for BlockOta {
    fn info(&self) -> Result<Details> {
        details(&self.info)
    }

    fn warnings(&self) -> Vec<String> {
        self.warning.iter().cloned().collect()
    }
}

/// The size that the package gives the partition. Lists from third-party tools may stop short of
/// it.
fn resized_to(files: &Files) -> Option<u64> {
    let bytes = files.op_list.as_ref()?.read_all("the list of partitions", MIB).ok()?;
    decode_text(&bytes).lines().rev().find_map(|line| {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["resize", name, size] if name == files.partition => size.parse().ok(),
            _ => None,
        }
    })
}

/// The size that an ext4 superblock gives, if that is near the start of `new.dat`.
fn file_system_size(image: &Src) -> Option<u64> {
    // Compressed data would have to be decoded up to the superblock, wherever that lies.
    let origin = image.span_at(EXT4_SUPERBLOCK_OFFSET).ok()??.origin;
    if !matches!(origin, Origin::Raw { offset, .. } if offset < 16 * MIB) {
        return None;
    }
    let superblock: RawExt4Superblock = image.read_record(EXT4_SUPERBLOCK_OFFSET).ok()?;
    // A block has 1 KiB shifted left by this, and at most 64 KiB.
    let shift = superblock.s_log_block_size.get();
    (superblock.s_magic == EXT4_MAGIC && shift <= 6)
        .then(|| u64::from(superblock.s_blocks_count_lo.get()) << (10 + shift))
}

/// Asks the package's metadata whether it is incremental, and then the base for the old image.
fn unnamed_blocks(files: &Files, env: &Env) -> Result<Unnamed> {
    let Some(metadata) = &files.metadata else { return Ok(Unnamed::Holes) };
    let bytes = metadata.read_all("the metadata", MIB)?;
    let Some(build) = super::ota_metadata::earlier_build(&decode_text(&bytes)) else {
        return Ok(Unnamed::Holes);
    };
    let old = env.base.as_ref().map(|base| base.partition(&files.partition, None)).transpose()?;
    Ok(match old.flatten() {
        Some((image, _)) => Unnamed::Old(image),
        None => Unnamed::Unknown(error!(
            NeedsBase,
            "the update is incremental, so the blocks that its list does not name are those of \
             the build {build} (--base gives it)"
        )),
    })
}

/// The size of the image, of which `listed` is as much as the list names.
fn image_size(files: &Files, listed: &Src, unnamed: &Unnamed) -> Result<u64> {
    let named = listed.len()?;
    let stated = resized_to(files).or_else(|| file_system_size(listed));
    Ok(named.max(match unnamed {
        Unnamed::Holes => stated.unwrap_or(0),
        Unnamed::Old(old) => resized_to(files).unwrap_or(old.len()?),
        Unnamed::Unknown(_) => match stated {
            Some(size) => size,
            // An AVB footer is always at the very end of its partition.
            None if matches!(Vbmeta::from_footer(listed), Ok(Some(_))) => named,
            // The old image may be longer. A last block that cannot be read keeps the named part
            // from passing for the whole image.
            None => named + BLOCK,
        },
    }))
}

fn open(files: &Files, env: &Env) -> Result<Opened> {
    let place = || format!("{}.transfer.list", files.partition);
    let mut script = files
        .list
        .read_all("the list", MAX_TABLE)
        .and_then(|bytes| Script::parse(&decode_text(&bytes)))
        .at(place)?;
    let needed = script.new_bytes;
    let data = match &files.data {
        Ok(data) if files.is_brotli && needed > 0 => Stream::open(
            Codec::Brotli,
            data,
            Expected { len: Some(needed), ..Expected::default() },
            &env.decoding,
        ),
        Ok(data) if !files.is_brotli => {
            if let Some(found) = data.known_len().filter(|_| !env.salvage) {
                ensure!(
                    found >= needed,
                    Truncated,
                    "new.dat has {found} bytes, but the list needs {needed}; it is truncated or \
                     lacks a piece"
                );
                ensure!(
                    found < needed + BLOCK,
                    Damaged,
                    "new.dat has {found} bytes, but the list uses only {needed}; they do not \
                     belong together, or the list is truncated"
                );
            }
            match data.known_len() {
                Some(found) if found < needed => files.first_piece.clone().ok_or_else(|| {
                    error!(
                        Truncated,
                        "new.dat is too short, and its piece 0 may be what is missing"
                    )
                })?,
                _ => data.clone(),
            }
        }
        Err(cause) if needed > 0 => return Err(cause.clone()),
        _ => Memory::source([]),
    };
    let unnamed = unnamed_blocks(files, env)?;
    let extents = match script.hash_tree.take() {
        Some(command) => script
            .add_hash_tree(&command, &data, &unnamed, env)
            .at(|| format!("{}: compute_hash_tree", place()))?,
        None => Extents::over(&data),
    };
    let listed = script.lay_out(extents.clone(), script.canvas.end(), &unnamed)?;
    let size = image_size(files, &listed, &unnamed)?;
    let image = script.lay_out(extents, size, &unnamed)?;
    let warning = match unnamed {
        Unnamed::Unknown(cause) if script.canvas.painted() < size => {
            Some(format!("part of the image gives EIO: {cause}"))
        }
        _ => None,
    };
    let compression = files.is_brotli.then_some("brotli");
    let info = Info {
        version: script.version,
        commands: script.commands,
        new_blocks: needed / BLOCK,
        compression,
        image_size: size,
    };
    Ok(Opened::bytes(image, Arc::new(BlockOta { info, warning })))
}
