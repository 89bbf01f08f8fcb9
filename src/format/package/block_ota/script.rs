//! The commands of a `transfer.list`, and the image that they write.

use crate::{
    codec::{digest::Algorithm, hash_tree::HashTree},
    error::{Context, Error, Result},
    format::Env,
    source::{Canvas, Extents, Piece, Src, unhex},
};

/// The unit of every number in a range set.
pub const BLOCK: u64 = 4096;
const LAYER: &str = "block-ota";

/// What the blocks that a list does not name hold.
pub enum Unnamed {
    /// In a full update, they hold nothing.
    Holes,
    /// In an incremental update, they hold what the earlier build has there.
    Old(Src),
    /// The update is incremental, but the earlier build is not given.
    Unknown(Error),
}

#[derive(Default)]
pub struct Script {
    pub version: u32,
    /// What the commands write. Its raw pieces are offsets in `new.dat`.
    pub canvas: Canvas,
    /// How many bytes of `new.dat` the commands use.
    pub new_bytes: u64,
    pub commands: u64,
    pub hash_tree: Option<HashTreeCommand>,
}

/// The arguments of a `compute_hash_tree` command, not yet parsed.
pub struct HashTreeCommand {
    tree_ranges: String,
    data_ranges: String,
    algorithm: String,
    salt: String,
    root_digest: String,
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
    pub fn parse(text: &str) -> Result<Self> {
        let lines = text.split(if text.contains('\n') { '\n' } else { '\r' });
        let lines = lines.map(|line| line.trim_matches(|c: char| c.is_whitespace() || c == '\x1a'));
        let mut lines = (1..).zip(lines).filter(|(_, line)| !line.is_empty());
        let (_, first) = lines.next().ok_or_else(|| error!(Truncated, "it is empty"))?;
        let version = first.parse().ok().filter(|version| (1..=4).contains(version));
        let version = version.ok_or_else(|| {
            error!(Unsupported, "it starts with `{first:.20}`, not with a version from 1 to 4")
        })?;
        // The number of blocks written follows, and from version 2 on two limits of the stash.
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
            ["compute_hash_tree", tree_ranges, data_ranges, algorithm, salt, root_digest] => {
                self.hash_tree = Some(HashTreeCommand {
                    tree_ranges: tree_ranges.into(),
                    data_ranges: data_ranges.into(),
                    algorithm: algorithm.into(),
                    salt: salt.into(),
                    root_digest: root_digest.into(),
                });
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

    /// The image of `size` bytes. `extents` is an empty map over `new.dat`.
    pub fn lay_out(&self, mut extents: Extents, size: u64, unnamed: &Unnamed) -> Result<Src> {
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
    pub fn add_hash_tree(
        &mut self,
        command: &HashTreeCommand,
        data: &Src,
        unnamed: &Unnamed,
        env: &Env,
    ) -> Result<Extents> {
        let covered_ranges = ranges(&command.data_ranges)?;
        let end = covered_ranges
            .iter()
            .map(|(offset, len)| offset + len)
            .fold(self.canvas.end(), u64::max);
        let mut covered = Extents::over(&self.lay_out(Extents::over(data), end, unnamed)?);
        covered_ranges
            .into_iter()
            .try_for_each(|(offset, len)| covered.push(len, Piece::raw(offset)))?;
        let [(offset, len)] = ranges(&command.tree_ranges)?[..] else {
            bail!(Damaged, "the tree is not one range")
        };
        let algorithm = Algorithm::named(&command.algorithm)?;
        let salt = unhex(&command.salt)?;
        let tree = HashTree {
            data: covered.finish(LAYER),
            algorithm,
            salt,
            data_block: BLOCK,
            hash_block: BLOCK,
        };
        let mut extents = Extents::over(data);
        let piece = extents.add_source(
            tree.into_source(len, Some(unhex(&command.root_digest)?), &env.decoding.cache)?,
            0,
        );
        self.canvas.paint(offset, len, piece).map(|()| extents)
    }
}
