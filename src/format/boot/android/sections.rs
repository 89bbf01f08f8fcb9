//! The page-aligned sections that follow the header of a boot or vendor_boot image.

use std::sync::Arc;

use bstr::ByteSlice;
use serde::Serialize;

use crate::{
    error::{Context, Result, Tolerance},
    format::{
        Details, Opened, Report, Request,
        archive::{Archive, Entry},
        boot::avb::Vbmeta,
        check::{Check, Verifier},
        details,
    },
    source::{Memory, Slicing, Src},
};

pub struct Sections<'a> {
    request: &'a Request<'a>,
    layer: &'static str,
    page_size: u64,
    position: u64,
    entries: Vec<(String, Entry)>,
    rows: Vec<SectionInfo>,
    /// Every section in order, the empty ones included.
    all: Vec<Src>,
    /// The header's hash over all the sections, if it has one.
    pub id: Option<[u8; 32]>,
    /// What a table says of the sections, besides their places.
    pub table: Vec<u8>,
}

/// The report of an image. `H` is the part that depends on the kind of header.
#[derive(Serialize)]
struct Info<H> {
    #[serde(flatten)]
    header: H,
    page_size: u64,
    cmdline: String,
    sections: Vec<SectionInfo>,
}

#[derive(Serialize)]
struct SectionInfo {
    name: String,
    offset: u64,
    size: u32,
}

struct BootReport {
    info: Details,
    sections: Vec<Src>,
    id: Option<[u8; 32]>,
    table: Src,
    image: Src,
    /// Where the page after the last section starts.
    end: u64,
}

impl BootReport {
    /// What follows the sections, without the signatures of either version of Verified Boot.
    fn tail(&self) -> Result<Src> {
        let footer = Vbmeta::from_footer(&self.image).or_if_damaged(None)?;
        let end = footer.and_then(|footer| footer.original_size).unwrap_or(self.image.len()?);
        let mut start = self.end;
        // The first version appends a DER sequence, whose length takes two bytes.
        if let [0x30, 0x82, high, low] = self.image.read_up_to(start, 4)?[..] {
            start += 4 + u64::from(u16::from_be_bytes([high, low]));
        }
        Ok(self.image.slice("boot", start, end.saturating_sub(start)))
    }
}

impl Report for BootReport {
    fn info(&self) -> Result<Details> {
        Ok(self.info.clone())
    }

    fn leftovers(&self) -> Result<Vec<Src>> {
        Ok(vec![self.table.clone(), self.tail()?])
    }

    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        self.id.iter().map(|&id| super::id::check(id, self.sections.clone())).collect()
    }
}

impl<'a> Sections<'a> {
    /// The first section starts at the page after the `Header`.
    pub fn new<Header>(
        request: &'a Request<'a>,
        layer: &'static str,
        page_size: u32,
    ) -> Result<Self> {
        ensure!(
            page_size.is_power_of_two() && page_size >= 2048,
            Damaged,
            "the {layer} header gives the impossible page size {page_size}"
        );
        let page_size = u64::from(page_size);
        Ok(Self {
            request,
            layer,
            page_size,
            position: (size_of::<Header>() as u64).next_multiple_of(page_size),
            entries: Vec::new(),
            rows: Vec::new(),
            all: Vec::new(),
            id: None,
            table: Vec::new(),
        })
    }

    /// Passes over the next section, and returns its offset.
    pub fn skip(&mut self, size: u32) -> u64 {
        let offset = self.position;
        self.position += u64::from(size).next_multiple_of(self.page_size);
        offset
    }

    /// Makes the next section a file, unless it is empty.
    pub fn next(&mut self, name: &str, size: u32) -> Result<()> {
        let offset = self.skip(size);
        self.add(name, offset, size)
    }

    /// Makes the section at `offset` a file, unless it is empty.
    pub fn add(&mut self, name: &str, offset: u64, size: u32) -> Result<()> {
        let section = self.request.source.slice(self.layer, offset, size.into());
        self.all.push(section.clone());
        if size == 0 {
            return Ok(());
        }
        self.request
            .require(offset, size.into())
            .at(|| format!("{} section {name}", self.layer))?;
        self.entries.push((name.into(), Entry::file(section)));
        self.rows.push(SectionInfo { name: name.into(), offset, size });
        Ok(())
    }

    /// Adds the command line, and makes the report, which starts with the fields of `header`.
    pub fn finish(mut self, cmdline: &[u8], header: impl Serialize) -> Result<Opened> {
        if !cmdline.is_empty() {
            self.entries.push(("cmdline".into(), Entry::file(Memory::source(cmdline))));
        }
        let info = details(&Info {
            header,
            page_size: self.page_size,
            cmdline: cmdline.to_str_lossy().into(),
            sections: self.rows,
        })?;
        let report = BootReport {
            info,
            sections: self.all,
            id: self.id,
            table: Memory::source(self.table),
            image: self.request.source.clone(),
            end: self.position,
        };
        Ok(Opened::files(Archive::of(self.entries)?, Arc::new(report)))
    }
}

/// A load address, as mkbootimg takes it.
pub fn address(value: impl Into<u64>) -> String {
    format!("{:#010x}", value.into())
}
