//! Block-based updates: a `transfer.list` lays the blocks of `new.dat` out as an image.

pub mod set;

use std::sync::Arc;

use serde_json::{Value, json};

use crate::{
    codec::{Codec, Expected, Stream, digest::Algorithm, hash_tree::HashTree},
    error::{Context, Error, Result},
    format::{Env, Opened, Report, boot::avb::Vbmeta, decode_text},
    limits::{MAX_TABLE, MIB},
    source::{Canvas, Extents, Fields, Piece, Src, unhex},
};

const BLOCK: u64 = 4096;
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
    /// `dynamic_partitions_op_list`.
    op_list: Option<Src>,
    /// `META-INF/com/android/metadata`.
    metadata: Option<Src>,
}

/// What the blocks that a list does not name hold.
enum Unnamed {
    /// In a full update, nothing.
    Holes,
    /// In an incremental one, what the earlier build has there.
    Old(Src),
    /// The same, but that build is not given.
    Unknown(Error),
}

struct BlockOta {
    info: Value,
    warning: Option<String>,
}

impl Report for BlockOta {
    fn info(&self) -> Result<Value> {
        Ok(self.info.clone())
    }

    fn warnings(&self) -> Vec<String> {
        self.warning.iter().cloned().collect()
    }
}

#[derive(Default)]
struct Script {
    version: u32,
    canvas: Canvas,
    new_bytes: u64,
    commands: u64,
    /// The words of a `compute_hash_tree` command.
    hash_tree: Option<Vec<String>>,
}

/// The offsets and lengths in bytes of a range set: a count, then that many block numbers.
fn ranges(set: &str) -> Result<Vec<(u64, u64)>> {
    let malformed = || error!(Damaged, "the range set `{set:.60}` is malformed");
    let numbers: Vec<u32> = set
        .split(',')
        .map(|number| number.parse().map_err(|_| malformed()))
        .collect::<Result<_>>()?;
    let (pairs, odd) = numbers[1..].as_chunks::<2>();
    if !odd.is_empty()
        || numbers[0] as usize != 2 * pairs.len()
        || pairs.iter().any(|[start, end]| start > end)
    {
        return Err(malformed());
    }
    Ok(pairs
        .iter()
        .map(|&[start, end]| (u64::from(start) * BLOCK, u64::from(end - start) * BLOCK))
        .collect())
}

impl Script {
    fn parse(text: &str) -> Result<Self> {
        let lines = text.split(if text.contains('\n') { '\n' } else { '\r' });
        let lines = lines.map(|line| line.trim_matches(|c: char| c.is_whitespace() || c == '\x1a'));
        let mut lines = (1..).zip(lines).filter(|(_, line)| !line.is_empty());
        let (_, first) = lines.next().ok_or_else(|| error!(Truncated, "it is empty"))?;
        let version = first.parse().ok().filter(|version| (1..=4).contains(version));
        let version = version.ok_or_else(|| {
            error!(Unsupported, "it starts with `{first:.20}`, not with a version from 1 to 4")
        })?;
        for _ in 0..if version == 1 { 1 } else { 3 } {
            let (number, line) =
                lines.next().ok_or_else(|| error!(Truncated, "its header is truncated"))?;
            ensure!(
                line.parse::<u64>().is_ok(),
                Damaged,
                "line {number}: `{line:.20}` is not the count that version {version} has there"
            );
        }
        let mut script = Self { version, ..Self::default() };
        for (number, line) in lines {
            script
                .run(&line.split_whitespace().take(8).collect::<Vec<_>>())
                .at(|| format!("line {number}"))?;
        }
        ensure!(script.commands > 0, Truncated, "it has no commands; the file is truncated");
        Ok(script)
    }

    fn run(&mut self, words: &[&str]) -> Result<()> {
        self.commands += 1;
        match *words {
            [command @ ("new" | "zero" | "erase"), set] => {
                for (offset, len) in ranges(set)? {
                    let piece = match command {
                        "new" => Piece::raw(self.new_bytes),
                        "zero" => Piece::Fill([0; 4]),
                        _ => Piece::Hole,
                    };
                    self.canvas.paint(offset, len, piece)?;
                    self.new_bytes =
                        self.new_bytes.saturating_add(if command == "new" { len } else { 0 });
                }
            }
            ["compute_hash_tree", _, _, _, _, _] => {
                self.hash_tree = Some(words.iter().map(|&word| word.into()).collect())
            }
            [command @ ("move" | "bsdiff" | "imgdiff" | "stash" | "free"), ..] => bail!(
                NeedsBase,
                "the update is incremental (`{command}` patches an earlier build), and \
                 incremental block OTAs are not supported"
            ),
            _ => bail!(Damaged, "the command `{:.40}` is unknown or malformed", words.join(" ")),
        }
        Ok(())
    }

    fn lay_out(&self, mut extents: Extents, size: u64, unnamed: &Unnamed) -> Result<Src> {
        let mut canvas = Canvas::default();
        match unnamed {
            Unnamed::Holes => {}
            Unnamed::Old(old) => canvas.paint(0, old.len()?, extents.add_source(old.clone(), 0))?,
            Unnamed::Unknown(cause) => canvas.paint(0, size, extents.add_cause(cause.clone()))?,
        }
        canvas.paint_over(&self.canvas)?;
        canvas.lay_out(&mut extents, size, Piece::Hole)?;
        Ok(extents.finish(LAYER))
    }

    /// Paints the hash tree that the updater would compute over the image so far.
    fn add_hash_tree(
        &mut self,
        words: &[String],
        data: &Src,
        unnamed: &Unnamed,
        env: &Env,
    ) -> Result<Extents> {
        let covered_ranges = ranges(&words[2])?;
        let end = covered_ranges
            .iter()
            .map(|(offset, len)| offset + len)
            .fold(self.canvas.end(), u64::max);
        let mut covered = Extents::over(&self.lay_out(Extents::over(data), end, unnamed)?);
        covered_ranges
            .into_iter()
            .try_for_each(|(offset, len)| covered.push(len, Piece::raw(offset)))?;
        let [(offset, len)] = ranges(&words[1])?[..] else {
            bail!(Damaged, "the tree is not one range")
        };
        let (algorithm, salt) = (Algorithm::named(&words[3])?, unhex(&words[4])?);
        let tree = HashTree {
            data: covered.finish(LAYER),
            algorithm,
            salt,
            data_block: BLOCK,
            hash_block: BLOCK,
        };
        let mut extents = Extents::over(data);
        let piece = extents
            .add_source(tree.into_source(len, Some(unhex(&words[5])?), &env.decoding.cache)?, 0);
        self.canvas.paint(offset, len, piece).map(|()| extents)
    }
}

/// The size that the package gives the partition. Lists from third-party tools may stop short of it.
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
    let crate::source::Origin::Raw { offset: 0..=0xff_ffff, .. } =
        image.span_at(1024).ok()??.origin
    else {
        return None;
    };
    let superblock = image.read_vec(1024, 64).ok().filter(|block| block.has(56, &[0x53, 0xef]))?;
    Some(
        u64::from(superblock.le32(4).ok()?)
            << (10 + superblock.le32(24).ok().filter(|&shift| shift <= 6)?),
    )
}

/// Asks the package's metadata whether it is incremental, and then the base for the old image.
fn unnamed_blocks(files: &Files, env: &Env) -> Result<Unnamed> {
    let Some(metadata) = &files.metadata else { return Ok(Unnamed::Holes) };
    let bytes = metadata.read_all("the metadata", MIB)?;
    let Some(build) = super::ota_metadata::earlier_build(&decode_text(&bytes)) else {
        return Ok(Unnamed::Holes);
    };
    let old = env.base.as_ref().map(|base| base.partition(&files.partition)).transpose()?;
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
            None if matches!(Vbmeta::from_footer(listed), Ok(Some(_))) => named,
            // The old image may go on. One block that cannot be read keeps this from passing for all.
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
        _ => crate::source::Memory::source([]),
    };
    let unnamed = unnamed_blocks(files, env)?;
    let extents = match script.hash_tree.take() {
        Some(words) => script
            .add_hash_tree(&words, &data, &unnamed, env)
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
    let info = json!({
        "version": script.version,
        "commands": script.commands,
        "new_blocks": needed / BLOCK,
        "compression": compression,
        "image_size": size,
    });
    Ok(Opened::bytes(image, Arc::new(BlockOta { info, warning })))
}
