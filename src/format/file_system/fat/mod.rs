//! FAT12, FAT16 and FAT32 with long names, which modem and Bluetooth partitions hold.
//!
//! FAT has no inodes. The number of a file is the place of its entry in the image.

mod boot_sector;
mod chain;
mod entry;

use std::{ops::Range, sync::Arc};

use boot_sector::{ENTRY_SIZE, FIRST_CLUSTER, Layout, Root};
use entry::{DELETED, END, LongName, RawEntry};
use serde::Serialize;

use crate::{
    error::{Context, Result},
    format::{
        Details, Footprint, NameEncoding, Opened, Parsed, Report, Request, details,
        files::{DirEntry, FileSystem, Kind, Listing, Stat},
        unix::shortfall,
    },
    source::{Extents, Fields, Mapping, Slicing, Src, Window},
};

const LAYER: &str = "fat";
/// This place is in the boot sector, so no entry has it.
const ROOT: u64 = 1;
/// The specification allows a folder 65,536 entries.
const LARGEST_FOLDER: u64 = 65_536 * ENTRY_SIZE;

struct Fat {
    image: Src,
    layout: Layout,
    encoding: NameEncoding,
}

#[derive(Serialize)]
struct Info {
    bits: u64,
    cluster_size: u64,
    clusters: u64,
    image_size: u64,
}

pub fn probe(head: &[u8]) -> bool {
    Layout::parse(head).is_ok()
}

/// The allocation table starts with a media byte, and then set bits. A disk that was once one file
/// system may have kept its boot sector, but not that.
pub fn confirm(source: &Src, _: &Parsed) -> Result<bool> {
    let layout = Layout::parse(&source.read_up_to(0, 512)?)?;
    let start = source.read_up_to(layout.table_offset, 2)?;
    Ok(matches!(start[..], [0xf0 | 0xf8..=0xff, low] if low & 0x0f == 0x0f))
}

pub fn open(request: &Request) -> Result<Opened> {
    let layout = Layout::parse(&request.source.read_up_to(0, 512)?)?;
    let encoding = request.env.name_encoding;
    let fat = Arc::new(Fat { image: request.source.clone(), layout, encoding });
    Ok(Opened::files(fat.clone(), fat))
}

impl Fat {
    fn entry(&self, inode: u64) -> Result<RawEntry> {
        self.image.read_record(inode * ENTRY_SIZE)
    }

    fn chain_of(&self, inode: u64, most: u64) -> Result<Vec<Range<u64>>> {
        let first = match self.layout.root {
            Root::Region { offset, size } if inode == ROOT => {
                return Ok(std::iter::once(offset..offset + size).collect());
            }
            Root::Chain(first) if inode == ROOT => first,
            _ => self.entry(inode)?.first_cluster(self.layout.bits == 32),
        };
        chain::ranges(&self.layout, &self.image, first, most)
            .at(|| format!("FAT entry at byte {:#x}", inode * ENTRY_SIZE))
    }

    fn read_folder(&self, inode: u64, entries: &mut Vec<DirEntry>) -> Result<()> {
        let mut window = Window::new(&self.image);
        let mut long_name = LongName::default();
        let ranges = self.chain_of(inode, LARGEST_FOLDER)?;
        for offset in ranges.into_iter().flat_map(|range| range.step_by(ENTRY_SIZE as usize)) {
            let bytes = window.get(offset, ENTRY_SIZE as usize).at(|| "FAT folder")?;
            let entry: RawEntry = bytes.record(0)?;
            match entry.name[0] {
                END => break,
                DELETED => long_name = LongName::default(),
                _ if entry.is_long_name() => long_name.add(&bytes.record(0)?),
                _ => {
                    let name =
                        long_name.take(&entry).unwrap_or_else(|| entry.short_name(self.encoding));
                    if entry.is_listed() {
                        let name = name.into_bytes().into();
                        let inode = offset / ENTRY_SIZE;
                        entries.push(DirEntry { name, inode, kind: entry.kind() });
                    }
                }
            }
        }
        Ok(())
    }

    /// Whether a cluster that is in use starts past the end of the image. Vendors cut the unused end
    /// off, often in the last cluster, and that is no damage.
    fn lacks_used_clusters(&self) -> Result<bool> {
        let layout = &self.layout;
        let Some(len) = self.image.known_len().filter(|&len| len < layout.size) else {
            return Ok(false);
        };
        let present = len.saturating_sub(layout.data_offset).div_ceil(layout.cluster_size);
        // In FAT12 only an even entry starts at a byte.
        let first_absent = (present + u64::from(FIRST_CLUSTER)).next_multiple_of(2);
        let start = layout.entry_offset(first_absent);
        let end = layout.entry_offset(layout.clusters + u64::from(FIRST_CLUSTER));
        let entries = self.image.slice(LAYER, start, end.saturating_sub(start));
        Ok(Window::new(&entries).skip_zeros(0)?.is_some())
    }
}

impl FileSystem for Fat {
    fn root(&self) -> u64 {
        ROOT
    }

    fn stat(&self, inode: u64) -> Result<Stat> {
        Ok(if inode == ROOT { Stat::plain(Kind::Directory, 0) } else { self.entry(inode)?.stat() })
    }

    fn list(&self, inode: u64) -> Result<Arc<Listing>> {
        let mut entries = Vec::new();
        let damage = self.read_folder(inode, &mut entries).err();
        Ok(Listing::new(entries, damage))
    }

    fn data(&self, inode: u64) -> Result<Src> {
        let size = self.stat(inode)?.size;
        let mut extents = Extents::over(&self.image);
        for range in self.chain_of(inode, size)? {
            extents.push(range.end - range.start, Mapping::raw(range.start))?;
        }
        let found = extents.len();
        if found < size {
            let cause =
                error!(Damaged, "its chain of clusters ends after {found} of its {size} bytes");
            let rest = extents.add_cause(cause);
            extents.pad_to(size, rest)?;
        }
        Ok(extents.finish(LAYER))
    }
}

impl Report for Fat {
    fn info(&self) -> Result<Details> {
        let Layout { bits, cluster_size, clusters, size, .. } = self.layout;
        details(&Info { bits, cluster_size, clusters, image_size: size })
    }

    fn damage(&self) -> Option<String> {
        let shortfall = shortfall(&self.image, self.layout.size)?;
        if self.lacks_used_clusters().unwrap_or(true) { Some(shortfall) } else { None }
    }

    fn footprint(&self) -> Footprint {
        Footprint { size: self.layout.size, ..Footprint::default() }
    }
}
