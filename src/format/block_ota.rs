//! Block-based updates: a `transfer.list` lays the blocks of `new.dat` out as an image.

use std::sync::Arc;

use serde_json::json;

use super::{Env, Opened, decode_text};
use crate::{
    codec::{Codec, Expected, Stream, digest::Algorithm, hash_tree::HashTree},
    error::{Context, Result},
    limits::{MAX_TABLE, MIB},
    source::{Canvas, Extents, Fields, Piece, Src, unhex},
};

const BLOCK: u64 = 4096;
const LAYER: &str = "block-ota";

/// The files of one partition.
pub struct Files {
    pub partition: String,
    pub list: Src,
    /// `new.dat` with its pieces joined, or why it cannot be had.
    pub data: Result<Src>,
    /// The part of `data` that is in the right place even if a piece is short or missing.
    pub first_piece: Option<Src>,
    /// Brotli has no magic, so only the name tells.
    pub is_brotli: bool,
    /// `dynamic_partitions_op_list`.
    pub op_list: Option<Src>,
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

    fn lay_out(&self, mut extents: Extents, size: u64) -> Result<Src> {
        self.canvas.lay_out(&mut extents, size, Piece::Hole)?;
        Ok(extents.finish(LAYER))
    }

    /// Paints the hash tree that the updater would compute over the image so far.
    fn add_hash_tree(&mut self, words: &[String], data: &Src, env: &Env) -> Result<Extents> {
        let mut covered = Extents::over(&self.lay_out(Extents::over(data), self.canvas.end())?);
        ranges(&words[2])?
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

pub fn open(files: &Files, env: &Env) -> Result<Opened> {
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
    let extents = match script.hash_tree.take() {
        Some(words) => script
            .add_hash_tree(&words, &data, env)
            .at(|| format!("{}: compute_hash_tree", place()))?,
        None => Extents::over(&data),
    };
    let listed = script.lay_out(extents, script.canvas.end())?;
    let size = resized_to(files)
        .or_else(|| file_system_size(&listed))
        .unwrap_or(0)
        .max(script.canvas.end());
    let image = if size == script.canvas.end() {
        listed
    } else {
        let mut padded = Extents::over(&listed);
        padded.push(script.canvas.end(), Piece::raw(0))?;
        padded.pad_to(size, Piece::Hole)?;
        padded.finish(LAYER)
    };
    let compression = files.is_brotli.then_some("brotli");
    let info = json!({
        "version": script.version,
        "commands": script.commands,
        "new_blocks": needed / BLOCK,
        "compression": compression,
        "image_size": size,
    });
    Ok(Opened::bytes(image, Arc::new(info)))
}
