//! The text of a `transfer.list`.

use crate::{
    error::{Context, Result},
    source::unhex,
};

/// The unit of every number in a range set.
pub const BLOCK: u64 = 4096;

pub type Sha1 = [u8; 20];

/// The offsets and lengths of some runs of blocks, in bytes and in the order written.
#[derive(Clone, Default)]
pub struct Ranges(pub Vec<(u64, u64)>);

impl Ranges {
    /// Parses a range set, which is a count and then that many block numbers.
    pub fn parse(set: &str) -> Result<Self> {
        Self::try_parse(set)
            .ok_or_else(|| error!(Damaged, "the range set `{set:.60}` is malformed"))
    }

    fn try_parse(set: &str) -> Option<Self> {
        let numbers: Vec<u32> =
            set.split(',').map(|number| number.parse().ok()).collect::<Option<_>>()?;
        let (pairs, []) = numbers[1..].as_chunks::<2>() else { return None };
        if numbers[0] as usize != 2 * pairs.len() {
            return None;
        }
        let mut ranges = Vec::with_capacity(pairs.len());
        for &[start, end] in pairs {
            ranges.push((u64::from(start) * BLOCK, u64::from(end.checked_sub(start)?) * BLOCK));
        }
        Some(Self(ranges))
    }

    /// The number of bytes in all of them.
    pub fn len(&self) -> u64 {
        self.0.iter().fold(0, |sum, (_, len)| len.saturating_add(sum))
    }
}

pub enum Command<'a> {
    New(Ranges),
    Zero(Ranges),
    Erase(Ranges),
    ComputeHashTree(HashTreeCommand<'a>),
    Stash { id: &'a str, blocks: Ranges },
    Free { id: &'a str },
    Transfer(Transfer<'a>),
}

pub struct HashTreeCommand<'a> {
    pub tree: Ranges,
    pub data: Ranges,
    pub algorithm: &'a str,
    pub salt: Vec<u8>,
    pub root_digest: Vec<u8>,
}

/// A `move`, `bsdiff` or `imgdiff`. It reads all of its source before it writes.
pub struct Transfer<'a> {
    pub source: Buffer<'a>,
    pub target: Ranges,
    /// A `move` has none.
    pub patch: Option<PatchRange>,
    /// Versions 1 and 2 have none.
    pub hashes: Option<Hashes>,
}

#[derive(Clone, Copy)]
pub struct Hashes {
    pub source: Sha1,
    pub target: Sha1,
}

/// Where a patch is in `patch.dat`.
#[derive(Clone, Copy)]
pub struct PatchRange {
    pub format: PatchFormat,
    pub offset: u64,
    pub len: u64,
}

#[derive(Clone, Copy)]
pub enum PatchFormat {
    Bsdiff,
    Imgdiff,
}

/// How the source of a transfer is put together.
pub struct Buffer<'a> {
    pub len: u64,
    /// Blocks of the partition, and their places in the buffer.
    pub blocks: Ranges,
    pub places: Ranges,
    /// The id of each stash, and the places of its blocks.
    pub stashes: Vec<(&'a str, Ranges)>,
}

/// What one pass over the commands tells.
#[derive(Default)]
pub struct Totals {
    pub commands: u64,
    /// How many bytes of `new.dat` the commands use.
    pub new_bytes: u64,
    /// Whether any command reads the partition.
    pub has_transfers: bool,
}

pub struct List<'a> {
    pub version: u32,
    text: &'a str,
}

/// The lines that are not empty, with their numbers.
fn lines(text: &str) -> impl Iterator<Item = (u64, &str)> {
    let lines = text.split(if text.contains('\n') { '\n' } else { '\r' });
    let lines = lines.map(|line| line.trim_matches(|c: char| c.is_whitespace() || c == '\x1a'));
    (1..).zip(lines).filter(|(_, line)| !line.is_empty())
}

impl<'a> List<'a> {
    /// Parses the header.
    pub fn new(text: &'a str) -> Result<Self> {
        let mut lines = lines(text);
        let (_, first) = lines.next().ok_or_else(|| error!(Truncated, "it is empty"))?;
        let version = first.parse().ok().filter(|version| (1..=4).contains(version));
        let version = version.ok_or_else(|| {
            error!(Unsupported, "it starts with `{first:.20}`, not with a version from 1 to 4")
        })?;
        let list = Self { version, text };
        for _ in 1..list.header_lines() {
            let (number, line) =
                lines.next().ok_or_else(|| error!(Truncated, "its header is truncated"))?;
            ensure!(
                line.parse::<u64>().is_ok(),
                Damaged,
                "line {number}: `{line:.20}` is not the count that version {version} has there"
            );
        }
        Ok(list)
    }

    /// The number of blocks written follows the version, and from version 2 on two limits of the
    /// stash.
    fn header_lines(&self) -> usize {
        if self.version == 1 { 2 } else { 4 }
    }

    pub fn has_hashes(&self) -> bool {
        self.version >= 3
    }

    /// Hands each command to `run`, with the number of its line.
    pub fn for_each(&self, mut run: impl FnMut(u64, Command<'a>) -> Result<()>) -> Result<()> {
        lines(self.text).skip(self.header_lines()).try_for_each(|(number, line)| {
            let command = self.command(Words { line, rest: line.split_whitespace() });
            command.and_then(|command| run(number, command)).at(|| format!("line {number}"))
        })
    }

    pub fn totals(&self) -> Result<Totals> {
        let mut totals = Totals::default();
        self.for_each(|_, command| {
            totals.commands += 1;
            match command {
                Command::New(blocks) => {
                    totals.new_bytes = totals.new_bytes.saturating_add(blocks.len())
                }
                Command::Transfer(_) => totals.has_transfers = true,
                _ => {}
            }
            Ok(())
        })?;
        ensure!(totals.commands > 0, Truncated, "it has no commands; the file is truncated");
        Ok(totals)
    }

    fn command(&self, mut words: Words<'a>) -> Result<Command<'a>> {
        let command = match words.next()? {
            "new" => Command::New(words.ranges()?),
            "zero" => Command::Zero(words.ranges()?),
            "erase" => Command::Erase(words.ranges()?),
            "compute_hash_tree" => Command::ComputeHashTree(HashTreeCommand {
                tree: words.ranges()?,
                data: words.ranges()?,
                algorithm: words.next()?,
                salt: unhex(words.next()?)?,
                root_digest: unhex(words.next()?)?,
            }),
            "stash" => Command::Stash { id: words.next()?, blocks: words.ranges()? },
            "free" => Command::Free { id: words.next()? },
            "move" => self.transfer(None, &mut words)?,
            "bsdiff" => self.transfer(Some(PatchFormat::Bsdiff), &mut words)?,
            "imgdiff" => self.transfer(Some(PatchFormat::Imgdiff), &mut words)?,
            _ => return Err(words.malformed()),
        };
        words.rest.next().map_or(Ok(command), |_| Err(words.malformed()))
    }

    fn transfer(&self, format: Option<PatchFormat>, words: &mut Words<'a>) -> Result<Command<'a>> {
        let patch = match format {
            Some(format) => {
                Some(PatchRange { format, offset: words.number()?, len: words.number()? })
            }
            None => None,
        };
        let mut hashes = None;
        if self.has_hashes() {
            let source = words.sha1()?;
            let target = if patch.is_some() { words.sha1()? } else { source };
            hashes = Some(Hashes { source, target });
        }
        // Version 1 has the source first. Later ones have it last, where stashes can follow it.
        let first = words.ranges()?;
        let (source, target) = match self.version {
            1 => (Buffer::of(first), words.ranges()?),
            _ => (Buffer::parse(words)?, first),
        };
        Ok(Command::Transfer(Transfer { source, target, patch, hashes }))
    }
}

impl<'a> Buffer<'a> {
    /// The buffer that holds just `blocks`.
    fn of(blocks: Ranges) -> Self {
        let len = blocks.len();
        Self { len, blocks, places: Ranges(vec![(0, len)]), stashes: Vec::new() }
    }

    /// Parses a count of blocks, and then `BLOCKS`, `- STASH...` or `BLOCKS PLACES STASH...`.
    fn parse(words: &mut Words<'a>) -> Result<Self> {
        let len = words.number()?.saturating_mul(BLOCK);
        let mut buffer = match words.next()? {
            "-" => Self::of(Ranges::default()),
            set => {
                let mut buffer = Self::of(Ranges::parse(set)?);
                if let Some(places) = words.rest.next() {
                    buffer.places = Ranges::parse(places)?;
                }
                buffer
            }
        };
        while let Some(word) = words.rest.next() {
            let (id, places) = word.split_once(':').ok_or_else(|| words.malformed())?;
            buffer.stashes.push((id, Ranges::parse(places)?));
        }
        Ok(Self { len, ..buffer })
    }
}

/// The words of one command.
struct Words<'a> {
    line: &'a str,
    rest: std::str::SplitWhitespace<'a>,
}

impl<'a> Words<'a> {
    fn malformed(&self) -> crate::error::Error {
        error!(Damaged, "the command `{:.40}` is unknown or malformed", self.line)
    }

    fn next(&mut self) -> Result<&'a str> {
        self.rest.next().ok_or_else(|| self.malformed())
    }

    fn number(&mut self) -> Result<u64> {
        self.next()?.parse().map_err(|_| self.malformed())
    }

    fn ranges(&mut self) -> Result<Ranges> {
        Ranges::parse(self.next()?)
    }

    fn sha1(&mut self) -> Result<Sha1> {
        unhex(self.next()?)?.try_into().map_err(|_| self.malformed())
    }
}
