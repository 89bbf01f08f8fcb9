//! The tables of a DEX file, as its map list gives them, and the items in those.

use zerocopy::{
    FromBytes,
    little_endian::{U16, U32},
};

use crate::{error::Result, source::Fields};

const MAGIC: &[u8] = b"dex\n";
/// Where the header has the offset of the map list.
const MAP_OFF: usize = 52;
/// Items whose length varies start at a multiple of this.
pub const ITEM_ALIGN: usize = 4;

#[derive(FromBytes)]
#[repr(C)]
struct RawMapItem {
    item_type: U16,
    _unused: U16,
    size: U32,
    offset: U32,
}

/// The start of an annotations directory. Its three lists of annotations follow.
#[derive(FromBytes)]
#[repr(C)]
struct RawDirectory {
    _class_annotations_off: U32,
    /// The lengths of the lists for fields, for methods and for parameters.
    counts: [U32; 3],
}

/// An entry of those lists is the index of a field or method, and the offset of its annotations.
const ANNOTATION_SIZE: usize = 8;

/// A table whose items all have one size.
#[derive(Clone, Copy)]
pub struct Table {
    map_type: u16,
    pub item_size: u32,
}

pub const STRINGS: Table = Table { map_type: 1, item_size: 4 };
pub const TYPES: Table = Table { map_type: 2, item_size: 4 };
pub const PROTOS: Table = Table { map_type: 3, item_size: 12 };
pub const FIELDS: Table = Table { map_type: 4, item_size: 8 };
pub const METHODS: Table = Table { map_type: 5, item_size: 8 };
pub const CLASSES: Table = Table { map_type: 6, item_size: 32 };
pub const CALL_SITES: Table = Table { map_type: 7, item_size: 4 };
pub const METHOD_HANDLES: Table = Table { map_type: 8, item_size: 8 };

/// A table of lists, each of which is a count and that many entries.
#[derive(Clone, Copy)]
pub struct Lists {
    map_type: u16,
    entry_size: usize,
}

pub const TYPE_LISTS: Lists = Lists { map_type: 0x1001, entry_size: 2 };
pub const ANNOTATION_SET_LISTS: Lists = Lists { map_type: 0x1002, entry_size: 4 };
pub const ANNOTATION_SETS: Lists = Lists { map_type: 0x1003, entry_size: 4 };

const CODE_ITEMS: u16 = 0x2001;
const DIRECTORIES: u16 = 0x2006;

/// Where a table is. One that the map list lacks is empty.
#[derive(Clone, Copy, Default)]
pub struct Extent {
    pub offset: u32,
    pub count: u32,
}

/// The offsets of the annotations directories, and of the annotations in them.
#[derive(Default)]
pub struct Directories {
    pub starts: Vec<u32>,
    /// Those on fields, on methods and on parameters.
    pub annotations: [Vec<u32>; 3],
}

pub struct Dex {
    /// The tables of items of one size, by map type.
    tables: [Extent; METHOD_HANDLES.map_type as usize + 1],
    others: Vec<(u16, Extent)>,
}

impl Dex {
    pub fn parse(image: &[u8]) -> Result<Self> {
        ensure!(image.starts_with(MAGIC), Damaged, "it has no DEX magic");
        let list = image.tail(image.le32(MAP_OFF)? as usize)?;
        let count = list.le32(0)?;
        ensure!(count <= u16::MAX.into(), Damaged, "its map list has {count} entries");
        let mut dex = Self { tables: Default::default(), others: Vec::new() };
        for index in 0..count as usize {
            let item: RawMapItem =
                list.record(size_of::<U32>() + index * size_of::<RawMapItem>())?;
            let extent = Extent { offset: item.offset.get(), count: item.size.get() };
            match dex.tables.get_mut(usize::from(item.item_type.get())) {
                Some(table) => *table = extent,
                None => dex.others.push((item.item_type.get(), extent)),
            }
        }
        Ok(dex)
    }

    #[inline]
    pub fn table(&self, table: Table) -> Extent {
        self.tables[usize::from(table.map_type)]
    }

    fn other(&self, map_type: u16) -> Extent {
        let found = self.others.iter().find(|(other, _)| *other == map_type);
        found.map(|(_, extent)| *extent).unwrap_or_default()
    }

    pub fn code_items(&self) -> Extent {
        self.other(CODE_ITEMS)
    }

    /// The offset of each item of `table`.
    pub fn items(&self, image: &[u8], table: Table) -> Result<Vec<u32>> {
        let Extent { offset, count } = self.table(table);
        let mut items = Vec::new();
        add_run(&mut items, image, offset as usize, count, table.item_size as usize)?;
        Ok(items)
    }

    /// The offset of each entry of each of `lists`.
    pub fn entries(&self, image: &[u8], lists: Lists) -> Result<Vec<u32>> {
        let extent = self.other(lists.map_type);
        let mut entries = Vec::new();
        let mut end = extent.offset as usize;
        for _ in 0..extent.count {
            let start = end.next_multiple_of(ITEM_ALIGN);
            let count = image.le32(start)?;
            end = add_run(&mut entries, image, start + size_of::<U32>(), count, lists.entry_size)?;
        }
        Ok(entries)
    }

    pub fn directories(&self, image: &[u8]) -> Result<Directories> {
        let extent = self.other(DIRECTORIES);
        let mut directories = Directories::default();
        let mut end = extent.offset as usize;
        for _ in 0..extent.count {
            let start = end.next_multiple_of(ITEM_ALIGN);
            let directory: RawDirectory = image.record(start)?;
            directories.starts.push(start as u32);
            end = start + size_of::<RawDirectory>();
            for (list, count) in directories.annotations.iter_mut().zip(directory.counts) {
                end = add_run(list, image, end, count.get(), ANNOTATION_SIZE)?;
            }
        }
        Ok(directories)
    }
}

/// Adds the offsets of `count` items of `size` bytes from `start`, and returns where they end.
fn add_run(
    offsets: &mut Vec<u32>,
    image: &[u8],
    start: usize,
    count: u32,
    size: usize,
) -> Result<usize> {
    let end = start + image.range(start, (count as usize).saturating_mul(size))?.len();
    offsets.extend((start..end).step_by(size).map(|offset| offset as u32));
    Ok(end)
}
