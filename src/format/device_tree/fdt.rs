//! A flattened device tree, with nodes as folders and properties as files.
//!
//! An inode number is the offset of the token, so nothing is held for a tree but its strings.

use std::{ops::Range, sync::Arc};

use serde::Serialize;
use zerocopy::{FromBytes, big_endian::U32};

use crate::{
    error::{Context, Result},
    format::{
        Opened, Request, details,
        files::{DirEntry, FileSystem, Kind, Listing, Stat},
    },
    limits::{self, MAX_TABLE},
    source::{Fields, Slicing, Src, Window, text, until_nul},
};

pub const MAGIC: [u8; 4] = 0xd00d_feed_u32.to_be_bytes();
pub const HEADER_SIZE: usize = size_of::<RawHeader>();
/// The depth at which Linux gives up. Listing a node walks all below it, so depth costs time.
pub(super) const DEEPEST: u32 = 64;
const LONGEST_NAME: usize = 1024;

/// Every token starts with one of the tags below, and at a multiple of this size.
const TAG_SIZE: u64 = 4;
const FDT_BEGIN_NODE: u32 = 1;
const FDT_END_NODE: u32 = 2;
const FDT_PROP: u32 = 3;
const FDT_NOP: u32 = 4;

#[derive(FromBytes)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 4],
    totalsize: U32,
    off_dt_struct: U32,
    off_dt_strings: U32,
    off_mem_rsvmap: U32,
    version: U32,
    _last_comp_version: U32,
    boot_cpuid_phys: U32,
    size_dt_strings: U32,
    size_dt_struct: U32,
}

/// What lies between the tag of a property and its value.
#[derive(FromBytes)]
#[repr(C)]
struct RawProperty {
    len: U32,
    nameoff: U32,
}

#[derive(Serialize)]
struct Info {
    version: u32,
    #[serde(flatten)]
    identity: Identity,
}

/// The root's `model` and `compatible`, or the error that hides them.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Identity {
    Known { model: Option<String>, compatible: Vec<String> },
    Unreadable { error: String },
}

pub struct Header {
    pub size: u64,
    version: u32,
    /// Where the list of reserved memory starts.
    pub reservations: u64,
    pub boot_cpu: u32,
    structure: Range<u64>,
    strings: Range<u64>,
}

impl Header {
    pub fn parse(head: &[u8]) -> Result<Self> {
        ensure!(head.len() >= HEADER_SIZE, Truncated, "the device tree header is truncated");
        let raw: RawHeader = head.record(0)?;
        let size = u64::from(raw.totalsize.get());
        let version = raw.version.get();
        ensure!(raw.magic == MAGIC, Damaged, "there is no device tree magic");
        ensure!(
            matches!(version, 16 | 17),
            Unsupported,
            "the device tree has version {version}, not 16 or 17"
        );
        limits::check("the size of a device tree", size, MAX_TABLE)?;
        let start = u64::from(raw.off_dt_struct.get());
        let structure = match version {
            // This version does not state the size of the structure block.
            16 => start..size.max(start),
            _ => start..start + u64::from(raw.size_dt_struct.get()),
        };
        let strings_start = u64::from(raw.off_dt_strings.get());
        let strings = strings_start..strings_start + u64::from(raw.size_dt_strings.get());
        ensure!(
            size >= HEADER_SIZE as u64 && structure.end <= size && strings.end <= size,
            Damaged,
            "the blocks of the device tree lie outside its {size} bytes"
        );
        let reservations = raw.off_mem_rsvmap.get().into();
        let boot_cpu = raw.boot_cpuid_phys.get();
        Ok(Self { size, version, reservations, boot_cpu, structure, strings })
    }
}

pub fn probe(head: &[u8]) -> bool {
    head.starts_with(&MAGIC)
}

pub fn open(request: &Request) -> Result<Opened> {
    let tree = DeviceTree::new(request.source)?;
    let info = details(&Info { version: tree.version, identity: identity(request.source) })?;
    Ok(Opened::files(Arc::new(tree), Arc::new(info)))
}

/// Reads which board the tree in `source` is for.
pub fn identity(source: &Src) -> Identity {
    read_identity(source).unwrap_or_else(|error| Identity::Unreadable { error: error.to_string() })
}

fn read_identity(source: &Src) -> Result<Identity> {
    let tree = DeviceTree::new(source)?;
    let mut tokens = tree.tokens(tree.root);
    let mut model = None;
    let mut compatible = Vec::new();
    // The first token opens the root, whose properties come before its children.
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
    Ok(Identity::Known { model, compatible })
}

pub(super) struct DeviceTree {
    version: u32,
    structure: Src,
    strings: Vec<u8>,
    pub root: u64,
}

pub(super) enum Token {
    Begin(Box<[u8]>),
    Property(Box<[u8]>),
    End,
}

pub(super) struct Tokens<'a> {
    tree: &'a DeviceTree,
    window: Window,
    position: u64,
}

impl Tokens<'_> {
    /// The next token other than a no-op, and its offset.
    pub fn next(&mut self) -> Result<(u64, Token)> {
        loop {
            let at = self.position;
            if let Some(token) = self.read().at(|| format!("device tree token at {at:#x}"))? {
                return Ok((at, token));
            }
        }
    }

    fn read(&mut self) -> Result<Option<Token>> {
        let body = self.position + TAG_SIZE;
        let (token, len) = match self.window.get(self.position, TAG_SIZE as usize)?.be32(0)? {
            FDT_BEGIN_NODE => {
                let name = until_nul(self.window.up_to(body, LONGEST_NAME)?);
                ensure!(name.len() < LONGEST_NAME, Damaged, "the node's name has no end");
                (Some(Token::Begin(name.into())), name.len() as u64 + 1)
            }
            FDT_END_NODE => (Some(Token::End), 0),
            FDT_PROP => {
                let raw: RawProperty =
                    self.window.get(body, size_of::<RawProperty>())?.record(0)?;
                let name = self.tree.strings.tail(raw.nameoff.get() as usize)?;
                let name = until_nul(&name[..name.len().min(LONGEST_NAME)]);
                let len = size_of::<RawProperty>() as u64 + u64::from(raw.len.get());
                (Some(Token::Property(name.into())), len)
            }
            FDT_NOP => (None, 0),
            other => bail!(Damaged, "its value {other:#x} is not allowed here"),
        };
        self.position = (body + len).next_multiple_of(TAG_SIZE);
        Ok(token)
    }
}

impl DeviceTree {
    pub fn new(source: &Src) -> Result<Self> {
        let Header { size, version, structure, strings, .. } =
            Header::parse(&source.read_up_to(0, HEADER_SIZE)?)?;
        source.require(0, size).at(|| "device tree")?;
        let structure =
            source.slice("device-tree", structure.start, structure.end - structure.start);
        let strings = source.read_vec(strings.start, strings.end - strings.start)?;
        let mut tree = Self { version, structure, strings, root: 0 };
        match tree.tokens(0).next()? {
            (at, Token::Begin(_)) => tree.root = at,
            _ => bail!(Damaged, "the device tree does not start with a node"),
        }
        Ok(tree)
    }

    pub fn tokens(&self, position: u64) -> Tokens<'_> {
        Tokens { tree: self, window: Window::new(&self.structure), position }
    }
}

impl FileSystem for DeviceTree {
    fn root(&self) -> u64 {
        self.root
    }

    fn stat(&self, inode: u64) -> Result<Stat> {
        // In a property, the word after the tag is the length of the value.
        let [tag, len]: [U32; 2] = self.structure.read_record(inode)?;
        Ok(match tag.get() {
            FDT_PROP => Stat::plain(Kind::File, len.get().into()),
            _ => Stat::plain(Kind::Directory, 0),
        })
    }

    fn list(&self, inode: u64) -> Result<Arc<Listing>> {
        let mut tokens = self.tokens(inode);
        let mut entries = Vec::new();
        let mut depth = 0_u32;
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
        let value = inode + TAG_SIZE + size_of::<RawProperty>() as u64;
        Ok(self.structure.slice("device-tree", value, self.stat(inode)?.size))
    }
}
