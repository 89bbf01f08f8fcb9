//! The command line. The man page and the completions are generated from it.

use std::{
    ffi::OsString,
    ops::RangeInclusive,
    path::{Path, PathBuf},
    time::Duration,
};

use clap::{Args, Parser, Subcommand, ValueHint};

use super::{
    cat, diff, extract, generate::Artefact, info, ls, map, mount, summary, unmount, verify,
};
use crate::{
    Firmware, Options, Slot,
    error::{Context, Result},
    format::registry::SPLITTER,
    source::url,
};

/// Mount Android firmware as ordinary, read-only files
///
/// fwmount shows the contents of a firmware package or image without converting or extracting
/// anything. With no command, it mounts the inputs and returns when the mount is ready.
#[derive(Parser)]
#[command(
    name = "fwmount",
    version,
    subcommand_negates_reqs = true,
    disable_help_subcommand = true,
    args_override_self = true,
    after_help = include_str!("../../man/examples/fwmount.txt"),
    override_usage = "fwmount [OPTIONS] INPUT... [MOUNTPOINT]\n       fwmount COMMAND [OPTIONS] ..."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Option<Command>,

    #[command(flatten)]
    pub mount: mount::Arguments,

    #[command(flatten)]
    pub read_options: ReadOptions,

    /// Print the man page or a shell's completions
    #[arg(long, value_name = "WHAT", exclusive = true)]
    pub generate: Option<Artefact>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Unmount, and remove the mount point if fwmount made it and is still running
    #[command(alias = "umount")]
    Unmount(unmount::Arguments),
    /// Say which device, build and patch level an input is for
    Summary(summary::Arguments),
    /// List the files that differ between two builds; exit with 1 if any does, 2 on trouble
    #[command(after_help = include_str!("../../man/examples/diff.txt"))]
    Diff(diff::Arguments),
    /// List a folder of the tree
    #[command(after_help = include_str!("../../man/examples/ls.txt"))]
    Ls(ls::Arguments),
    /// Write a file of the tree to standard output
    #[command(after_help = include_str!("../../man/examples/cat.txt"))]
    Cat(cat::Arguments),
    /// Copy partitions, files or folders out, with their holes, modes, times and links
    #[command(after_help = include_str!("../../man/examples/extract.txt"))]
    Extract(extract::Arguments),
    /// Describe an input, or a file in it, layer by layer
    Info(info::Arguments),
    /// List where each range of a file lies in the input, through every layer
    Map(map::Arguments),
    /// Check every checksum, hash and signature; exit with 1 if any fails
    Verify(verify::Arguments),
}

/// The options of every command that opens an input.
#[derive(Args)]
#[command(next_help_heading = "Reading")]
pub struct ReadOptions {
    /// Show the tree that the phone sees: /system, /vendor, /apex and so on, with links that stay inside
    #[arg(long, global = true)]
    rootfs: bool,

    /// Overlay the sparse inputs in the order given, as simg2img does; the first names the image
    #[arg(long, global = true)]
    join: bool,

    /// What don't-care blocks read as: 0x00, or 0xff for erased flash
    #[arg(long, global = true, value_name = "BYTE", default_value = "0x00", value_parser = parse_byte)]
    hole_fill: u8,

    /// Open a truncated or damaged input; what is lost gives EIO
    #[arg(long, global = true)]
    salvage: bool,

    /// Read what no piece of a sparse image writes as don't-care, even where a piece seems to be missing
    #[arg(long, global = true)]
    assume_complete: bool,

    /// In a tar, take the first member of a name rather than the last, and decode only as far as that
    #[arg(long, global = true)]
    first_match: bool,

    /// Open at most N levels of nested containers: no path has more than N folders named X.d
    #[arg(long, global = true, value_name = "N")]
    depth: Option<u32>,

    /// Which metadata slot of a super image to read, and which slot the plain names in by-name/ mean
    #[arg(long, global = true, value_parser = ["a", "b"], default_value = "a")]
    slot: String,

    /// The encoding of zip names that are not UTF-8
    #[arg(long, global = true, value_name = "LABEL", default_value = "cp437", value_parser = parse_encoding)]
    name_encoding: String,

    /// The build that an incremental OTA applies to; repeat it, oldest first, for a chain
    #[arg(long, global = true, value_name = "INPUT", value_hint = ValueHint::AnyPath)]
    base: Vec<PathBuf>,

    /// Send "Name: value" with the requests for URLs; @FILE takes one header from each line of FILE
    #[arg(long, global = true, value_name = "HEADER")]
    header: Vec<String>,

    /// How long a server may stay silent before a request is tried again
    #[arg(long, global = true, value_name = "SECONDS", default_value = "15", value_parser = clap::value_parser!(u64).range(1..))]
    timeout: u64,

    /// The budget for decoded data [default: 256M]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse_size)]
    pub cache_size: Option<u64>,

    /// Keep in DIR what a pass over a compressed stream has learnt, so that later runs skip the pass [default: $FWMOUNT_INDEX_DIR]
    #[arg(long, global = true, value_name = "DIR", value_hint = ValueHint::DirPath)]
    index_dir: Option<PathBuf>,

    /// The most that the indexes in --index-dir may take; those used longest ago are removed [default: 1G]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse_size)]
    index_size: Option<u64>,

    /// Also offer each partition as sparse pieces of at most SIZE, in by-name/NAME.sparse/
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse_split_size)]
    split_size: Option<u64>,
}

impl ReadOptions {
    pub fn options(&self) -> Result<Options> {
        let mut options = Options::default()
            .rootfs(self.rootfs)
            .join(self.join)
            .hole_fill(self.hole_fill)
            .salvage(self.salvage)
            .assume_complete(self.assume_complete)
            .first_match(self.first_match)
            .slot(if self.slot == "a" { Slot::A } else { Slot::B })
            .name_encoding(&self.name_encoding)?;
        if let Some(depth) = self.depth {
            options = options.depth(depth);
        }
        if let Some(size) = self.cache_size {
            options = options.cache_size(size);
        }
        if let Some(size) = self.index_size {
            options = options.index_size(size);
        }
        if let Some(size) = self.split_size {
            options = options.split_size(size);
        }
        let from_environment =
            std::env::var_os("FWMOUNT_INDEX_DIR").filter(|path| !path.is_empty());
        if let Some(folder) = self.index_dir.clone().or(from_environment.map(PathBuf::from)) {
            options = options.index_dir(folder);
        }
        for header in &self.header {
            let lines = match header.strip_prefix('@') {
                Some(path) => std::fs::read_to_string(path).at(|| format!("--header @{path}"))?,
                None => header.clone(),
            };
            for line in
                lines.trim_start_matches('\u{feff}').lines().filter(|line| !line.trim().is_empty())
            {
                // The message leaves the line out, as it may hold a secret.
                let (name, value) = line.split_once(':').ok_or_else(|| {
                    error!(InvalidInput, "--header takes the form \"Name: value\"")
                })?;
                options = options.header(name.trim(), value.trim());
            }
        }
        Ok(self.base.iter().fold(options, Options::base).timeout(Duration::from_secs(self.timeout)))
    }
}

/// The inputs of a command that looks at paths in the tree.
#[derive(Args)]
pub struct InputArguments {
    /// A file, block device, folder or URL; further URLs may follow it
    #[arg(value_name = "INPUT", value_hint = ValueHint::AnyPath)]
    input: PathBuf,

    /// A further input, such as another piece of a set; may be repeated
    #[arg(long = "input", value_name = "INPUT", value_hint = ValueHint::AnyPath)]
    further: Vec<PathBuf>,
}

impl InputArguments {
    pub fn is_remote(&self) -> bool {
        url::as_url(&self.input).is_some()
    }

    /// Opens the inputs, among which are the URLs that `operands` start with, and returns the rest
    /// of those: the paths in the tree. Their number must be in `paths`, or the usage is wrong.
    pub fn open<'a>(
        &self,
        operands: &'a [OsString],
        paths: RangeInclusive<usize>,
        options: &Options,
    ) -> Result<(Firmware, &'a [OsString])> {
        let urls = operands.iter().take_while(|operand| url::as_url(Path::new(operand)).is_some());
        let (urls, rest) =
            operands.split_at(urls.count().min(operands.len().saturating_sub(*paths.start())));
        if let Some(extra) = rest.get(*paths.end()) {
            let extra = url::scrub(&extra.to_string_lossy(), std::iter::once(extra.clone()));
            super::refuse(format!("unexpected argument '{extra}' (--input adds a further input)"));
        }
        let named = std::iter::once(self.input.clone()).chain(urls.iter().map(PathBuf::from));
        let inputs: Vec<_> = named.chain(self.further.iter().cloned()).collect();
        Ok((Firmware::open(inputs, options)?, rest))
    }
}

fn parse_number(text: &str) -> Option<u64> {
    match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

fn parse_byte(text: &str) -> std::result::Result<u8, &'static str> {
    parse_number(text)
        .and_then(|value| value.try_into().ok())
        .ok_or("expected a byte such as 0x00 or 0xff")
}

fn parse_split_size(text: &str) -> std::result::Result<u64, String> {
    let size = parse_size(text)?;
    if size < SPLITTER.smallest_piece {
        return Err(format!("a piece needs at least {} bytes", SPLITTER.smallest_piece));
    }
    Ok(size)
}

fn parse_encoding(label: &str) -> Result<String> {
    Options::default().name_encoding(label).map(|_| label.into())
}

/// Bytes, in hexadecimal as fastboot prints them, or with K, M or G for powers of 1024.
pub fn parse_size(text: &str) -> std::result::Result<u64, &'static str> {
    let size = parse_number(text).or_else(|| parse_with_unit(text));
    size.ok_or("expected a size such as 4096, 0x8000000, 128M or 1G")
}

fn parse_with_unit(text: &str) -> Option<u64> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
    let unit = unit.to_ascii_uppercase();
    let power = ["", "K", "M", "G", "T"].iter().position(|prefix| {
        unit.strip_prefix(prefix).is_some_and(|rest| matches!(rest, "" | "B" | "IB"))
    })?;
    digits.parse::<u64>().ok()?.checked_mul(1 << (10 * power))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        for (text, size) in
            [("4096", 4096), ("0x1b", 27), ("128M", 128 << 20), ("1gib", 1 << 30), ("2kB", 2048)]
        {
            assert_eq!(parse_size(text), Ok(size));
        }
        for text in ["", "M", "1.5G", "-1", "12Q", "99999999999T"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
