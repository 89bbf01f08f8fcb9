//! What a row of the registry is made of.

use std::sync::Arc;

use super::{
    check::{Check, Verifier},
    flash_list::ParseList,
    report::Details,
    request::{Env, Opened, Parsed, Request},
    role::Role,
    set::{Companions, Find},
};
use crate::{error::Result, source::Src};

pub type Probe = fn(&[u8]) -> bool;
pub type Confirm = fn(&Src, &Parsed) -> Result<bool>;
pub type Open = fn(&Request) -> Result<Opened>;
/// Takes a file that no probe has accepted, and its head.
pub type LastResort = fn(&Src, &[u8], &Clues, &Arc<Env>) -> bool;
pub type DescribeFooter = fn(&Src) -> Result<Option<Details>>;
pub type PartitionChecks = fn(&PartitionImage, &Verifier) -> Vec<Check>;

/// A format, and all that the tree needs to know of it.
pub struct Format {
    /// What `info` calls it.
    pub name: &'static str,
    pub role: Role,
    pub recognition: Recognition,
    /// The format that a file in this container is tried as first.
    pub member_format: Option<&'static Format>,
    /// Tells a file that does not start as this format does, but has it all the same.
    pub last_resort: Option<LastResort>,
    /// Whether this container may follow the end of an encoded file, which then has both.
    pub may_be_appended: bool,
    /// Whether the bytes that this encoding gives are always the image of a partition.
    pub gives_partition: bool,
    /// Whether a device holds such a file as it is. It is then a partition by its name, as a file in
    /// no format is, and its image is not what lies inside it.
    pub is_flashed_whole: bool,
    /// Whether a file of this name is likely to be this table of partitions.
    pub is_usual_name: fn(&[u8]) -> bool,
    /// The name under which this is the main file of a package, which `info` describes too.
    pub main_file: Option<&'static str>,
    pub text_form: Option<TextForm>,
    /// Whether a file of this name is the list of this set, or this kind of flash list.
    pub is_list_name: fn(&[u8]) -> bool,
    /// The name that this kind of flash list usually has beside a piece of this name.
    pub usual_list_name: fn(&[u8]) -> Option<&'static [u8]>,
}

/// Text that says all that a file does, and appears beside it under another suffix.
#[derive(Clone, Copy)]
pub struct TextForm {
    pub stored_suffix: &'static [u8],
    pub text_suffix: &'static [u8],
    pub render: fn(&Src) -> Result<Vec<u8>>,
}

/// How a format is told, and then opened.
#[derive(Clone, Copy)]
pub enum Recognition {
    /// One file, told by its head. `confirm` takes a closer look where the head cannot settle it.
    File { probe: Probe, confirm: Confirm, open: Open },
    /// Files of one folder that belong together.
    Set { find: Find, companions: Companions },
    /// A file that names the partitions of other files.
    FlashList { parse: ParseList },
    /// Data at the end of a partition of any format, which may vouch for other partitions too.
    Footer { describe: DescribeFooter, checks: PartitionChecks },
    /// No input has this format; fwmount makes it.
    Generated,
}

/// What is known of a file besides its bytes.
#[derive(Clone, Copy, Default)]
pub struct Clues<'a> {
    /// The format of the container that the file is in.
    pub container: Option<&'static Format>,
    /// The stored name. Bytes that have been decoded have none.
    pub name: &'a [u8],
    /// Whether the bytes are those of an input.
    pub is_input: bool,
}

/// A partition whose footer is to be checked.
pub struct PartitionImage<'a> {
    /// The name without a slot suffix.
    pub name: &'a str,
    pub image: &'a Src,
    /// Gives another partition in each form that the device may hold it in, the likeliest last.
    pub other: &'a dyn Fn(&str) -> Vec<Result<Src>>,
}

/// The form in which `--split-size` offers a partition.
pub struct Splitter {
    pub format: Format,
    /// What the name of the folder of pieces has after the name of the partition.
    pub folder_suffix: &'static [u8],
    pub smallest_piece: u64,
    /// Takes the name of the partition, its image and the size of a piece.
    pub open: fn(&str, &Src, u64) -> Result<Opened>,
}

impl Format {
    const fn new(name: &'static str, role: Role, recognition: Recognition) -> Self {
        Self {
            name,
            role,
            recognition,
            member_format: None,
            last_resort: None,
            may_be_appended: false,
            gives_partition: false,
            is_flashed_whole: false,
            is_usual_name: |_| false,
            main_file: None,
            text_form: None,
            is_list_name: |_| false,
            usual_list_name: |_| None,
        }
    }

    pub const fn file(name: &'static str, role: Role, probe: Probe, open: Open) -> Self {
        Self::confirmed_file(name, role, probe, |_, _| Ok(true), open)
    }

    pub const fn confirmed_file(
        name: &'static str,
        role: Role,
        probe: Probe,
        confirm: Confirm,
        open: Open,
    ) -> Self {
        Self::new(name, role, Recognition::File { probe, confirm, open })
    }

    /// A set, whose images are encoded in its members.
    pub const fn set(name: &'static str, find: Find, companions: Companions) -> Self {
        Self::new(name, Role::Encoding, Recognition::Set { find, companions })
    }

    /// A set that a file beside its members describes.
    pub const fn described_by(self, is_list_name: fn(&[u8]) -> bool) -> Self {
        Self { is_list_name, ..self }
    }

    /// A list that says which file is flashed to which partition, and is told by its name.
    pub const fn flash_list(
        name: &'static str,
        is_list_name: fn(&[u8]) -> bool,
        parse: ParseList,
    ) -> Self {
        Self::new(name, Role::Metadata, Recognition::FlashList { parse }).described_by(is_list_name)
    }

    /// A footer, which `info` describes under the key `name`.
    pub const fn footer(
        name: &'static str,
        describe: DescribeFooter,
        checks: PartitionChecks,
    ) -> Self {
        Self::new(name, Role::Metadata, Recognition::Footer { describe, checks })
    }

    pub const fn generated(name: &'static str, role: Role) -> Self {
        Self::new(name, role, Recognition::Generated)
    }

    pub const fn with_last_resort(self, last_resort: LastResort) -> Self {
        Self { last_resort: Some(last_resort), ..self }
    }

    /// A container at the end of other data, be that encoded or not, which `is_there` tells.
    pub const fn appended(self, is_there: LastResort) -> Self {
        Self { may_be_appended: true, ..self.with_last_resort(is_there).flashed_whole() }
    }

    pub const fn giving_partition(self) -> Self {
        Self { gives_partition: true, ..self }
    }

    pub const fn flashed_whole(self) -> Self {
        Self { is_flashed_whole: true, ..self }
    }

    pub const fn with_usual_name(self, is_usual_name: fn(&[u8]) -> bool) -> Self {
        Self { is_usual_name, ..self }
    }

    /// Whether its entries are all of one format and follow each other, as device trees do, rather
    /// than being the named sections of one image.
    pub fn is_uniform_list(&self) -> bool {
        self.member_format.is_some()
    }

    /// Whether `source`, which starts with `head`, is a file of this format.
    pub fn matches(&self, source: &Src, head: &[u8], parsed: &Parsed) -> Result<bool> {
        match self.recognition {
            Recognition::File { probe, confirm, .. } => Ok(probe(head) && confirm(source, parsed)?),
            _ => Ok(false),
        }
    }

    /// Opens a file that [`Format::matches`].
    pub fn open(&self, request: &Request) -> Result<Opened> {
        match self.recognition {
            Recognition::File { open, .. } => open(request),
            _ => bail!(InvalidInput, "{} is not the format of one file", self.name),
        }
    }
}
