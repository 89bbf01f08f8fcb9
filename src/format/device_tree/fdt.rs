//! A flattened device tree, with nodes as folders and properties as files.
//!
//! An inode number is the offset of the token, so nothing is held for a tree but its strings.

use std::sync::Arc;

use serde_json::{Map, Value, json};
use zerocopy::{FromBytes, big_endian::U32};

use crate::{
    error::{Context, Result},
    format::{
        Opened, Request,
        files::{DirEntry, FileSystem, Kind, Listing, Stat},
    },
    limits::{self, MAX_TABLE},
    source::{Fields, Slicing, Src, Window, text, until_nul},
};

pub const MAGIC: [u8; 4] = 0xd00d_feed_u32.to_be_bytes();
pub const HEADER_SIZE: usize = size_of::<RawHeader>();
/// The depth at which Linux gives up. Listing a node walks all below it, so depth costs time.
const DEEPEST: u32 = 64;
const LONGEST_NAME: usize = 1024;

#[derive(FromBytes)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 4],
    totalsize: U32,
    off_dt_struct: U32,
    off_dt_strings: U32,
    _off_mem_rsvmap: U32,
    version: U32,
    _last_comp_version: U32,
    _boot_cpuid_phys: U32,
    size_dt_strings: U32,
    size_dt_struct: U32,
}

pub struct Header {
    pub size: u64,
    version: u32,
    structure: (u64, u64),
    strings: (u64, u64),
}

impl Header {
    pub fn parse(head: &[u8]) -> Result<Self> {
        ensure!(head.len() >= HEADER_SIZE, Truncated, "the device tree header is truncated");
        let raw: RawHeader = head.record(0)?;
        let (size, version) = (u64::from(raw.totalsize.get()), raw.version.get());
        ensure!(raw.magic == MAGIC, Damaged, "there is no device tree magic");
        ensure!(
            matches!(version, 16 | 17),
            Unsupported,
            "the device tree has version {version}, not 16 or 17"
        );
        limits::check("the size of a device tree", size, MAX_TABLE)?;
        let start = u64::from(raw.off_dt_struct.get());
        let len = if version == 17 {
            raw.size_dt_struct.get().into()
        } else {
            size.saturating_sub(start)
        };
        let strings = (raw.off_dt_strings.get().into(), raw.size_dt_strings.get().into());
        let inside = |(start, len): (u64, u64)| start + len <= size;
        ensure!(
            size >= HEADER_SIZE as u64 && inside((start, len)) && inside(strings),
            Damaged,
            "the blocks of the device tree lie outside its {size} bytes"
        );
        Ok(Self { size, version, structure: (start, len), strings })
    }
}

pub fn probe(head: &[u8]) -> bool {
    head.starts_with(&MAGIC)
}

pub fn open(request: &Request) -> Result<Opened> {
    let tree = DeviceTree::new(request.source)?;
    let mut info = Map::from_iter([("version".into(), tree.version.into())]);
    info.extend(identity(request.source));
    Ok(Opened::files(Arc::new(tree), Arc::new(Value::from(info))))
}

/// The root's `model` and `compatible`, or the `error` that hides them.
pub fn identity(source: &Src) -> Map<String, Value> {
    let read = || {
        let tree = DeviceTree::new(source)?;
        let (mut tokens, mut model, mut compatible) = (tree.tokens(tree.root), None, Vec::new());
        tokens.next()?;
        while let (at, Token::Property(name)) = tokens.next()? {
            if &*name == b"model" {
                model = Some(text(&tree.data(at)?.read_all("the model", MAX_TABLE)?));
            } else if &*name == b"compatible" {
                let value = tree.data(at)?.read_all("compatible", MAX_TABLE)?;
                compatible =
                    value.split(|&byte| byte == 0).filter(|s| !s.is_empty()).map(text).collect();
            }
        }
        Result::Ok([("model".into(), json!(model)), ("compatible".into(), json!(compatible))])
    };
    read().map_or_else(
        |error| Map::from_iter([("error".into(), error.to_string().into())]),
        Map::from_iter,
    )
}

struct DeviceTree {
    version: u32,
    structure: Src,
    strings: Vec<u8>,
    root: u64,
}

enum Token {
    Begin(Box<[u8]>),
    Property(Box<[u8]>),
    End,
}

struct Tokens<'a> {
    tree: &'a DeviceTree,
    window: Window,
    position: u64,
}

impl Tokens<'_> {
    /// The next token other than a no-op, and its offset.
    fn next(&mut self) -> Result<(u64, Token)> {
        loop {
            let at = self.position;
            if let Some(token) = self.read().at(|| format!("device tree token at {at:#x}"))? {
                return Ok((at, token));
            }
        }
    }

    fn read(&mut self) -> Result<Option<Token>> {
        let body = self.position + 4;
        let (token, len) = match self.window.get(self.position, 4)?.be32(0)? {
            1 => {
                let name = until_nul(self.window.up_to(body, LONGEST_NAME)?);
                ensure!(name.len() < LONGEST_NAME, Damaged, "the node's name has no end");
                (Some(Token::Begin(name.into())), name.len() as u64 + 1)
            }
            2 => (Some(Token::End), 0),
            3 => {
                let header = self.window.get(body, 8)?;
                let name = self.tree.strings.tail(header.be32(4)? as usize)?;
                let name = until_nul(&name[..name.len().min(LONGEST_NAME)]);
                (Some(Token::Property(name.into())), 8 + u64::from(header.be32(0)?))
            }
            4 => (None, 0),
            other => bail!(Damaged, "its value {other:#x} is not allowed here"),
        };
        self.position = (body + len).next_multiple_of(4);
        Ok(token)
    }
}

impl DeviceTree {
    fn new(source: &Src) -> Result<Self> {
        let header = Header::parse(&source.read_up_to(0, HEADER_SIZE)?)?;
        source.require(0, header.size).at(|| "device tree")?;
        let mut tree = Self {
            version: header.version,
            structure: source.slice("device-tree", header.structure.0, header.structure.1),
            strings: source.read_vec(header.strings.0, header.strings.1)?,
            root: 0,
        };
        match tree.tokens(0).next()? {
            (at, Token::Begin(_)) => tree.root = at,
            _ => bail!(Damaged, "the device tree does not start with a node"),
        }
        Ok(tree)
    }

    fn tokens(&self, position: u64) -> Tokens<'_> {
        Tokens { tree: self, window: Window::new(&self.structure), position }
    }
}

impl FileSystem for DeviceTree {
    fn root(&self) -> u64 {
        self.root
    }

    fn stat(&self, inode: u64) -> Result<Stat> {
        let token: [u8; 8] = self.structure.read_record(inode)?;
        Ok(match token.be32(0)? {
            3 => Stat::plain(Kind::File, token.be32(4)?.into()),
            _ => Stat::plain(Kind::Directory, 0),
        })
    }

    fn list(&self, inode: u64) -> Result<Arc<Listing>> {
        let (mut tokens, mut entries, mut depth) = (self.tokens(inode), Vec::new(), 0_u32);
        loop {
            let (inode, token) = tokens.next()?;
            let (name, kind, step) = match token {
                Token::Begin(name) => (name, Kind::Directory, 1),
                Token::Property(name) => (name, Kind::File, 0),
                Token::End if depth <= 1 => return Ok(Listing::new(entries, None)),
                Token::End => {
                    depth -= 1;
                    continue;
                }
            };
            if depth == 1 {
                entries.push(DirEntry { name, inode, kind });
                limits::check("the number of entries in a node", entries.len() as u64, 1 << 18)?;
            }
            depth += step;
            limits::check("the depth of the device tree", depth.into(), DEEPEST.into())?;
        }
    }

    fn data(&self, inode: u64) -> Result<Src> {
        Ok(self.structure.slice("device-tree", inode + 12, self.stat(inode)?.size))
    }
}
