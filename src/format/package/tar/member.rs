//! Reads one member of a tar: its headers, and the map of its data.

use bstr::ByteSlice;

use super::header::{
    BLOCK, LONGEST_NAME, Overrides, RawHeader, RawOldGnuHeader, RawSparse, RawSparseHeader,
    check_ranges, decimal, is_header, length, number, typeflag,
};
use crate::{
    error::Result,
    format::{
        archive::{Body, Entry},
        files::{Kind, Stat, Times, time},
    },
    limits::{self, MAX_TABLE},
    source::{Extents, Fields, Mapping, Memory, Slicing, Src, Window, holes::all_zeros, until_nul},
};

/// A hole in a tar is zeros, not blocks that may be left as they are when flashing.
const ZEROS: Mapping = Mapping::Fill([0; 4]);

pub struct Member {
    pub path: Vec<u8>,
    pub entry: Entry,
    /// For a hard link, the path of the earlier member.
    pub link_to: Option<Vec<u8>>,
    pub data_offset: u64,
    pub stored_size: u64,
    /// The length of a symbolic link's target.
    pub target_len: usize,
    /// The number of ranges of a sparse member.
    pub ranges: u64,
}

impl Member {
    pub fn end(&self) -> u64 {
        self.data_offset + self.stored_size.next_multiple_of(BLOCK)
    }
}

pub fn read(tar: &Src, window: &mut Window, mut position: u64) -> Result<Member> {
    let mut overrides = Overrides::default();
    loop {
        let block = window.get(position, BLOCK as usize)?.to_vec();
        ensure!(is_header(&block), Damaged, "it fails its checksum");
        let raw: RawHeader = block.record(0)?;
        let size = length(&raw.size)?;
        position += BLOCK;
        match raw.typeflag {
            typeflag::GNU_LONG_NAME => overrides.path = Some(long_name(window, position, size)?),
            typeflag::GNU_LONG_LINK => overrides.link = Some(long_name(window, position, size)?),
            typeflag::PAX_EXTENDED | typeflag::SOLARIS_EXTENDED => {
                limits::check("the size of an extended header", size, MAX_TABLE / 4)?;
                overrides.read_pax(window.get(position, size as usize)?)?
            }
            // A global header or volume label says nothing that the tree shows.
            typeflag::PAX_GLOBAL | typeflag::GNU_VOLUME_LABEL => {}
            typeflag::GNU_MULTI_VOLUME => {
                bail!(Unsupported, "it continues a file from another volume")
            }
            typeflag::GNU_SPARSE => {
                position = read_old_map(window, &block.record(0)?, position, &mut overrides)?;
                return finish(tar, window, &raw, overrides, position);
            }
            _ => return finish(tar, window, &raw, overrides, position),
        }
        position += size.next_multiple_of(BLOCK);
    }
}

fn long_name(window: &mut Window, position: u64, size: u64) -> Result<Vec<u8>> {
    limits::check("the size of an extended header", size, LONGEST_NAME)?;
    Ok(until_nul(window.get(position, size as usize)?).to_vec())
}

fn finish(
    tar: &Src,
    window: &mut Window,
    raw: &RawHeader,
    mut overrides: Overrides,
    data_offset: u64,
) -> Result<Member> {
    let path = overrides.sparse_name.take().or(overrides.path.take()).unwrap_or_else(|| raw.path());
    let link = overrides.link.take().unwrap_or_else(|| until_nul(&raw.linkname).to_vec());
    let size = overrides.size.unwrap_or(length(&raw.size)?);
    let kind = match raw.typeflag {
        typeflag::SYMLINK => Kind::Symlink,
        typeflag::CHAR_DEVICE => Kind::CharDevice,
        typeflag::BLOCK_DEVICE => Kind::BlockDevice,
        typeflag::DIRECTORY | typeflag::GNU_DUMP_DIRECTORY => Kind::Directory,
        typeflag::FIFO => Kind::Fifo,
        _ if path.ends_with(b"/") && size == 0 => Kind::Directory,
        _ => Kind::File,
    };
    let stored_size = match raw.typeflag {
        typeflag::HARD_LINK if size > 0 && link_carries_data(window, &overrides, data_offset)? => {
            size
        }
        // Links, devices, folders and pipes have no data, whatever size their headers state.
        typeflag::HARD_LINK..=typeflag::FIFO => 0,
        _ => size,
    };
    let mut stat = Stat::plain(kind, 0).readable_with(number(&raw.mode)? as u16);
    stat.times = Some(Times::all(overrides.modified.unwrap_or(time(number(&raw.mtime)?, 0))));
    let mut ranges = 0;
    let body = match (kind, overrides.sparse_size) {
        (Kind::Symlink, _) => Body::Source(Memory::source(&link[..])),
        (Kind::File, None) => Body::Source(tar.slice("tar", data_offset, stored_size)),
        (Kind::File, Some(size)) => {
            let stored = data_offset..data_offset + stored_size;
            let extents = expand(tar, window, overrides, stored, size)?;
            ranges = extents.count().div_ceil(2);
            Body::Source(extents.finish("tar"))
        }
        (Kind::CharDevice | Kind::BlockDevice, _) => {
            stat.device = (number(&raw.devmajor)? as u32, number(&raw.devminor)? as u32);
            Body::None
        }
        _ => Body::None,
    };
    Ok(Member {
        path,
        entry: Entry::new(stat, body),
        target_len: if kind == Kind::Symlink { link.len() } else { 0 },
        ranges,
        link_to: (raw.typeflag == typeflag::HARD_LINK).then_some(link),
        data_offset,
        stored_size,
    })
}

/// In a pax archive a hard link may be followed by data. Older tars state the size of the linked
/// file there, and go on with the next header or the end marker.
fn link_carries_data(window: &mut Window, overrides: &Overrides, data_offset: u64) -> Result<bool> {
    let next = window.up_to(data_offset, BLOCK as usize)?;
    Ok(overrides.is_pax || !(is_header(next) || all_zeros(next)))
}

/// Reads the map of an old GNU sparse member, which may go on in further blocks, and returns
/// where the data starts.
fn read_old_map(
    window: &mut Window,
    header: &RawOldGnuHeader,
    mut position: u64,
    overrides: &mut Overrides,
) -> Result<u64> {
    overrides.sparse_size = Some(length(&header.realsize)?);
    add_ranges(&header.sparse, &mut overrides.sparse_map)?;
    let mut is_extended = header.isextended != 0;
    while is_extended {
        check_ranges(overrides.sparse_map.len() as u64 / 2)?;
        let extension: RawSparseHeader = window.get(position, BLOCK as usize)?.record(0)?;
        add_ranges(&extension.sparse, &mut overrides.sparse_map)?;
        is_extended = extension.isextended != 0;
        position += BLOCK;
    }
    Ok(position)
}

fn add_ranges(ranges: &[RawSparse], map: &mut Vec<u64>) -> Result<()> {
    for range in ranges.iter().take_while(|range| range.offset[0] != 0) {
        map.extend([length(&range.offset)?, length(&range.numbytes)?]);
    }
    Ok(())
}

fn read_map_line(window: &mut Window, position: &mut u64) -> Result<u64> {
    let Some((line, _)) = window.up_to(*position, 24)?.split_once_str("\n") else {
        bail!(Damaged, "its sparse map is malformed");
    };
    *position += line.len() as u64 + 1;
    decimal(line)
}

/// The contents of a sparse member whose data lies at `stored`.
fn expand(
    tar: &Src,
    window: &mut Window,
    overrides: Overrides,
    stored: std::ops::Range<u64>,
    size: u64,
) -> Result<Extents> {
    let mut map = overrides.sparse_map;
    let mut position = stored.start;
    if overrides.map_is_in_data {
        // The map is a count and then the offsets and lengths, each in decimal on a line of its
        // own.
        let count = read_map_line(window, &mut position)?;
        check_ranges(count)?;
        map =
            (0..2 * count).map(|_| read_map_line(window, &mut position)).collect::<Result<_>>()?;
        position = position.next_multiple_of(BLOCK);
    }
    let mut extents = Extents::over(tar);
    for &[offset, len] in map.as_chunks().0 {
        let fits = offset >= extents.len() && offset + len <= size && position + len <= stored.end;
        ensure!(fits, Damaged, "its sparse range at {offset} is out of order or out of bounds");
        extents.pad_to(offset, ZEROS)?;
        extents.push(len, Mapping::raw(position))?;
        position += len;
    }
    ensure!(position == stored.end, Damaged, "its sparse map does not account for all its data");
    extents.pad_to(size, ZEROS)?;
    Ok(extents)
}
