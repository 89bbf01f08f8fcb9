//! The page-aligned sections that follow the header of a boot or vendor_boot image.

use std::sync::Arc;

use serde::Serialize;

use crate::{
    error::{Context, Result},
    format::{
        Details, Opened, Report, Request,
        archive::{Archive, Entry},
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
}

impl Report for BootReport {
    fn info(&self) -> Result<Details> {
        Ok(self.info.clone())
    }

    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        self.id.iter().map(|&id| super::id::check(id, self.sections.clone())).collect()
    }
}

impl<'a> Sections<'a> {
    pub fn new(
        request: &'a Request<'a>,
        layer: &'static str,
        page_size: u32,
        header_size: u64,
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
            position: header_size.next_multiple_of(page_size),
            entries: Vec::new(),
            rows: Vec::new(),
            all: Vec::new(),
            id: None,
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
        if size > 0 {
            if !self.request.env.salvage {
                self.request
                    .source
                    .require(offset, size.into())
                    .at(|| format!("{} section {name}", self.layer))?;
            }
            self.entries.push((name.into(), Entry::file(section)));
            self.rows.push(SectionInfo { name: name.into(), offset, size });
        }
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
            cmdline: String::from_utf8_lossy(cmdline).into(),
            sections: self.rows,
        })?;
        let report = BootReport { info, sections: self.all, id: self.id };
        Ok(Opened::files(Archive::of(self.entries)?, Arc::new(report)))
    }
}

/// A load address, as mkbootimg takes it.
pub fn address(value: impl Into<u64>) -> String {
    format!("{:#010x}", value.into())
}
