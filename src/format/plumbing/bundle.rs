//! A container that is one flat table of named ranges, as most vendors' packages and disks are.

use std::{ops::Range, sync::Arc};

use bstr::ByteSlice;
use serde::Serialize;
use zerocopy::FromBytes;

use super::{
    archive::{Builder, Clash, Entry},
    check::{Check, Verdict, Verifier},
    files::StatedPartition,
    names::{self, Numbering},
    report::{Details, Footprint, MakeCheck, Report, details},
    request::{Opened, Request},
};
use crate::{
    error::{Context, Error, Result},
    limits::{self, MAX_PARTITIONS},
    source::{Canvas, Extents, Mapping, Slicing, Src},
};

const IMAGE_SUFFIX: &str = ".img";

/// The bytes of one row of the table.
#[derive(Clone)]
pub struct Member {
    /// What the table calls it.
    pub stored_name: String,
    /// Where it starts in the file, if it is stored in one piece.
    pub offset: Option<u64>,
    pub source: Src,
}

/// Collects the files, warnings and checks of a container while its table is read.
pub struct Bundle<'a> {
    request: &'a Request<'a>,
    layer: &'static str,
    builder: Builder,
    partition_names: Numbering,
    /// The bytes and the inode of each member that is shown under its stored name.
    files: Vec<(Src, u64)>,
    members: Vec<MemberInfo>,
    report: BundleReport,
}

#[derive(Default)]
struct BundleReport {
    info: Details,
    names: Vec<String>,
    warnings: Vec<String>,
    damage: Option<String>,
    checks: Vec<MakeCheck>,
    is_template: bool,
    /// For a disk, all its bytes, and the ranges of its tables and partitions.
    disk: Option<(Src, Vec<Range<u64>>)>,
}

#[derive(Serialize)]
struct Info<H> {
    #[serde(flatten)]
    header: H,
    members: Vec<MemberInfo>,
}

#[derive(Serialize)]
struct MemberInfo {
    name: String,
    stored_name: String,
    data_offset: Option<u64>,
    size: Option<u64>,
}

impl Member {
    /// A member that is put together from several ranges.
    pub fn assembled(stored_name: &str, source: Src) -> Self {
        Self { stored_name: stored_name.into(), offset: None, source }
    }

    pub fn len(&self) -> u64 {
        self.source.known_len().unwrap_or(0)
    }
}

impl<'a> Bundle<'a> {
    pub fn new(request: &'a Request<'a>, layer: &'static str) -> Self {
        Self {
            request,
            layer,
            builder: Builder::new(Clash::FirstWins),
            partition_names: Numbering::default(),
            files: Vec::new(),
            members: Vec::new(),
            report: BundleReport::default(),
        }
    }

    /// Fails for a table with more rows than any device has partitions.
    pub fn check_count(&self, count: u64) -> Result<()> {
        limits::check(&format!("the number of {} entries", self.layer), count, MAX_PARTITIONS)
    }

    /// The `count` rows that follow each other from `offset` on.
    pub fn read_table<T: FromBytes>(&self, offset: u64, count: u64) -> Result<Vec<T>> {
        self.read_rows(offset, count, size_of::<T>() as u64)
    }

    /// The `count` rows of the table at `offset`, which are `stride` bytes apart.
    pub fn read_rows<T: FromBytes>(&self, offset: u64, count: u64, stride: u64) -> Result<Vec<T>> {
        let layer = self.layer;
        self.check_count(count)?;
        let least = size_of::<T>() as u64;
        ensure!(
            stride >= least,
            Damaged,
            "the {layer} table gives entries of {stride} bytes, under {least}"
        );
        let read = |index: u64| {
            let offset = offset.saturating_add(index * stride);
            self.request
                .source
                .read_record(offset)
                .at(|| format!("{layer} entry {index} at byte {offset:#x}"))
        };
        (0..count).map(read).collect()
    }

    /// The member at `offset`. Unless for `--salvage`, it must lie within the file.
    pub fn range(&mut self, stored_name: &str, offset: u64, len: u64) -> Result<Member> {
        let layer = self.layer;
        let place = || format!("{layer} entry {stored_name}");
        limits::check("its end", offset.saturating_add(len), i64::MAX as u64).at(place)?;
        self.tolerate(self.request.source.require(offset, len).at(place))?;
        let source = self.request.source.slice(layer, offset, len);
        Ok(Member { stored_name: stored_name.into(), offset: Some(offset), source })
    }

    /// With `--salvage`, turns damage into a warning and gives `None`.
    pub fn tolerate<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(error) if self.request.env.salvage && error.is_lasting() => {
                self.note_damage(&error);
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Notes damage that the container opens in spite of. Only the first gets a warning.
    pub fn note_damage(&mut self, cause: &Error) {
        if self.report.damage.is_none() {
            self.report.damage = Some(cause.to_string());
            self.warn(format!("{cause}; what is lost gives EIO"));
        }
    }

    pub fn is_damaged(&self) -> bool {
        self.report.damage.is_some()
    }

    /// Notes that this is a table without the partitions that it lists.
    pub fn mark_as_template(&mut self) {
        self.report.is_template = true;
    }

    /// Notes that this is a disk, in which a loader may lie wherever no partition and none of
    /// `tables` does. It is called after the partitions have been added.
    pub fn mark_as_disk(&mut self, mut tables: Vec<Range<u64>>) {
        for member in &self.members {
            let start = member.data_offset.unwrap_or(0);
            tables.push(start..start + member.size.unwrap_or(0));
        }
        self.report.disk = Some((self.request.source.clone(), tables));
    }

    pub fn warn(&mut self, warning: String) {
        self.report.warnings.push(warning);
    }

    /// Shows `member` at `path`.
    pub fn add_file(&mut self, path: &str, member: &Member) -> Result<()> {
        let inode = self.add(path, member)?;
        self.files.push((member.source.clone(), inode));
        Ok(())
    }

    /// Returns the inode.
    fn add(&mut self, path: &str, member: &Member) -> Result<u64> {
        self.check_count(self.members.len() as u64 + 1)?;
        let inode = self.builder.add(path, Entry::file(member.source.clone()))?;
        self.report.names.push(path.into());
        self.members.push(MemberInfo {
            name: path.into(),
            stored_name: member.stored_name.clone(),
            data_offset: member.offset,
            size: member.source.known_len(),
        });
        Ok(inode.into())
    }

    /// Shows `member` as `NAME.img`, which makes it a partition. A repeated name gets a number.
    pub fn add_partition(&mut self, name: &str, member: &Member) -> Result<()> {
        let name = self.partition_names.free_name(&names::make_safe(name.as_bytes()), |_| false);
        let inode = self.add(&format!("{}{IMAGE_SUFFIX}", name.to_str_lossy()), member)?;
        let file = self.files.iter().find(|(source, _)| Arc::ptr_eq(source, &member.source));
        let stored_as = file.map(|&(_, inode)| inode);
        self.builder.stated_partitions.push(StatedPartition { inode, stored_as });
        Ok(())
    }

    /// Offers `verify` a check that reads about `bytes`.
    pub fn add_check(
        &mut self,
        name: &'static str,
        subject: &str,
        bytes: u64,
        run: impl Fn() -> Result<Verdict> + Send + Sync + 'static,
    ) {
        let run = Arc::new(run);
        let subject = subject.to_string();
        self.report.checks.push(Box::new(move || {
            let run = run.clone();
            Check::new(name, &subject, bytes, move || run())
        }));
    }

    /// Offers `verify` a check whose outcome is known already.
    pub fn add_verdict(&mut self, name: &'static str, subject: &str, verdict: Verdict) {
        self.add_check(name, subject, 0, move || Ok(verdict.clone()));
    }

    /// Makes the container. Its report starts with the fields of `header`.
    pub fn finish(mut self, header: impl Serialize) -> Result<Opened> {
        self.report.info = details(&Info { header, members: self.members })?;
        Ok(Opened::files(self.builder.finish(None)?, Arc::new(self.report)))
    }
}

impl Report for BundleReport {
    fn info(&self) -> Result<Details> {
        Ok(self.info.clone())
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    fn damage(&self) -> Option<String> {
        self.damage.clone()
    }

    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        self.checks.iter().map(|make| make()).collect()
    }

    fn leftovers(&self) -> Result<Vec<Src>> {
        let Some((disk, used)) = &self.disk else { return Ok(Vec::new()) };
        let mut canvas = Canvas::default();
        canvas.paint(0, disk.len()?, Mapping::raw(0))?;
        for range in used {
            canvas.paint(range.start, range.end - range.start, Mapping::Hole)?;
        }
        let mut extents = Extents::over(disk);
        canvas.lay_out(&mut extents, disk.len()?, Mapping::Hole)?;
        Ok(vec![extents.finish("disk")])
    }

    fn is_template(&self) -> bool {
        self.is_template
    }

    /// A table names partitions that were never written as readily as others.
    fn footprint(&self) -> Footprint {
        Footprint { may_be_blank: self.names.clone(), ..Footprint::default() }
    }
}
