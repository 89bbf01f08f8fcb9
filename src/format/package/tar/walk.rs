//! Goes through the members of a tar from the front.

use std::collections::HashSet;

use bstr::ByteSlice;

use super::{
    header::{self, BLOCK, has_magic, is_header},
    md5_line,
    member::{self, Member},
};
use crate::{
    error::{Context, ErrorKind, Result, Tolerance},
    format::{
        Request,
        archive::{AddTo, Builder, Entry, Walker},
        files::Kind,
    },
    limits::MIB,
    source::{ExtentMap, Src, Window, holes::all_zeros},
};

/// A tar is padded to a whole record: 10 KiB by default, and 1 MiB for some tape drives.
const LONGEST_PADDING: u64 = 2 * MIB;

/// Each damaged place gets a warning of its own, so salvage ends after this many.
const MOST_DAMAGED_PLACES: usize = 10_000;

/// So many repeated names are warned of.
const MOST_REPEATED_NAMES: usize = 100;

pub struct Walk {
    source: Src,
    window: Window,
    position: u64,
    salvage: bool,
    first_match: bool,
    /// If the walk goes on after the tar has been opened, its name. Warnings are then logged at once.
    logs_as: Option<String>,
    /// The path, data offset and stored size of each member.
    pub members: Vec<(Vec<u8>, u64, u64)>,
    /// The number of ranges in all the sparse members together.
    ranges: u64,
    damaged_places: usize,
    repeated_names: HashSet<Vec<u8>>,
    pub warnings: Vec<String>,
    pub damage: Option<String>,
    /// Where a second tar starts after the end marker.
    pub second_tar: Option<u64>,
}

impl Walker for Walk {
    fn step(&mut self, add: &AddTo) -> Result<bool> {
        let position = self.position;
        let next = match self.add_member(add).at(|| format!("tar header at byte {position:#x}")) {
            Err(error) if self.salvage && error.is_lasting() => {
                let gives_up =
                    error.kind() == ErrorKind::Limit || self.damaged_places >= MOST_DAMAGED_PLACES;
                let next = if gives_up { None } else { next_header(&mut self.window, position)? };
                // The step may be taken again if the search fails, so nothing is recorded before it.
                self.damage.get_or_insert(error.to_string());
                self.damaged_places += 1;
                let loss = next.map_or("members from here on are lost".into(), |next| {
                    format!("going on at byte {next:#x}")
                });
                self.warn(format!("{error}; {loss}"));
                next
            }
            other => other?,
        };
        self.position = next.unwrap_or(position);
        Ok(next.is_some())
    }

    fn position(&self) -> u64 {
        self.position
    }

    fn path(&self, index: usize) -> Option<&[u8]> {
        self.members.get(index).map(|(path, ..)| &path[..])
    }
}

impl Walk {
    pub fn new(request: &Request, is_lazy: bool) -> Self {
        Self {
            source: request.source.clone(),
            window: Window::new(request.source),
            position: 0,
            salvage: request.env.salvage,
            first_match: request.env.first_match,
            logs_as: if is_lazy { Some(request.name.to_str_lossy().into()) } else { None },
            members: Vec::new(),
            ranges: 0,
            damaged_places: 0,
            repeated_names: HashSet::new(),
            warnings: Vec::new(),
            damage: None,
            second_tar: None,
        }
    }

    fn warn(&mut self, warning: String) {
        match &self.logs_as {
            Some(name) => log::warn!("{name}: {warning}"),
            None => self.warnings.push(warning),
        }
    }

    fn is_at_end(&mut self) -> Result<bool> {
        let position = self.position;
        let block = self.window.up_to(position, BLOCK as usize)?;
        if block.is_empty() {
            // A stream of unknown length may also have ended inside the last member.
            let last_byte = self.window.get(position.saturating_sub(1), 1);
            let is_there = last_byte.map(|_| true).or_if_damaged(false)?;
            ensure!(is_there, Truncated, "the file ends before it; it is truncated");
            self.warn(format!(
                "the tar has no end marker at byte {position:#x}, so members may be missing"
            ));
            return Ok(true);
        }
        if !all_zeros(block) {
            return Ok(block.len() < BLOCK as usize && md5_line(block).is_some());
        }
        // A header that was wiped looks like the end, but is followed by data.
        let next = self.window.up_to(position + BLOCK, BLOCK as usize)?;
        ensure!(
            next.len() < BLOCK as usize || all_zeros(next),
            Damaged,
            "it is all zeros, but the tar does not end there"
        );
        self.second_tar = second_tar(&mut self.window, position)?;
        if let Some(start) = self.second_tar {
            self.warn(format!(
                "a second tar starts at byte {start:#x}, after the end marker, and its members are \
                 not shown (`tar --ignore-zeros` reads them)"
            ));
        }
        Ok(true)
    }

    /// Returns where the next member starts, or `None` at the end.
    fn add_member(&mut self, add: &AddTo) -> Result<Option<u64>> {
        if self.is_at_end()? {
            return Ok(None);
        }
        let mut member = member::read(&self.source, &mut self.window, self.position)?;
        let end = member.end();
        let name = member.path[..member.path.len().min(200)].to_str_lossy().into_owned();
        self.ranges += member.ranges;
        header::check_ranges(self.ranges)?;
        if !self.salvage {
            self.source.require(member.data_offset, member.stored_size).at(|| &name)?;
        }
        if member.link_to.take_if(|target| self.repeated_names.contains(target)).is_some() {
            let cause =
                error!(Unsupported, "it is a hard link to a member that --first-match hides");
            member.entry = Entry::file(ExtentMap::missing("tar", 1, cause)?);
        }
        let listed = (member.path.clone(), member.data_offset, member.stored_size);
        let mut member = Some(member);
        let mut is_repeated = false;
        add(&mut |builder| {
            is_repeated = self.first_match && builder.find(&listed.0).is_some();
            member.take().map_or(Ok(()), |member| add_to(builder, member))
        })?;
        let is_first_repeat = is_repeated && self.repeated_names.insert(listed.0.clone());
        self.members.push(listed);
        if is_first_repeat && self.repeated_names.len() <= MOST_REPEATED_NAMES {
            self.warn(format!(
                "a later member is also called {name}; tar would take that, but --first-match \
                 takes the first"
            ));
        }
        Ok(Some(end))
    }
}

fn add_to(builder: &mut Builder, member: Member) -> Result<()> {
    builder.name_budget.spend(member.target_len)?;
    match member.link_to.map(|target| (builder.find(&target), target)) {
        Some((Some(number), _)) => {
            if member.stored_size > 0 && builder.entry(number).stat.kind == Kind::File {
                builder.entry(number).body = member.entry.body;
            }
            builder.link(&member.path, number)?;
        }
        Some((None, target)) if member.entry.stat.kind == Kind::File && member.stored_size == 0 => {
            let cause = error!(
                Damaged,
                "it is a hard link to {}, which the tar lacks",
                target[..target.len().min(200)].escape_ascii()
            );
            builder.add(&member.path, Entry::file(ExtentMap::missing("tar", 1, cause)?))?;
        }
        _ => _ = builder.add(&member.path, member.entry)?,
    }
    Ok(())
}

/// The block at `position`, unless the tar ends or is damaged there.
fn block_at(window: &mut Window, position: u64) -> Result<Option<&[u8]>> {
    window.get(position, BLOCK as usize).map(Some).or_if_damaged(None)
}

/// Where salvage can go on after the damaged header at `position`.
fn next_header(window: &mut Window, mut position: u64) -> Result<Option<u64>> {
    while let Some(block) = block_at(window, position + BLOCK)? {
        position += BLOCK;
        if has_magic(block) && is_header(block) {
            return Ok(Some(position));
        }
    }
    Ok(None)
}

/// Where another tar starts, if one follows the end marker at `end` and its padding.
fn second_tar(window: &mut Window, end: u64) -> Result<Option<u64>> {
    for position in (end..end + LONGEST_PADDING).step_by(BLOCK as usize) {
        let Some(block) = block_at(window, position)? else { break };
        if !all_zeros(block) {
            return Ok(is_header(block).then_some(position));
        }
    }
    Ok(None)
}
