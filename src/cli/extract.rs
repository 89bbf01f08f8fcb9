//! `fwmount extract INPUT [PATH...] [-C DIR]`

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
};

use clap::{Args, ValueHint};

use super::{Outcome, args::InputArguments, progress::Bar, signals};
use crate::{ErrorKind, Firmware, Options, Result, extract::ExtractOptions, source::url};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    input: InputArguments,

    /// Files or folders in the tree or else in by-name/, each written under its last name, as cp -r does
    ///
    /// With none, each partition is written as NAME.img, or the stored entries if there are no
    /// partitions. A notice names the files that are left out, and one that cannot be read makes the
    /// exit status 1.
    #[arg(value_name = "PATH")]
    operands: Vec<OsString>,

    /// The folder to write into, made if need be
    #[arg(short = 'C', long, value_name = "DIR", default_value = ".", value_hint = ValueHint::DirPath)]
    directory: PathBuf,

    /// Replace files that exist
    #[arg(long)]
    force: bool,
}

/// People often name the folder to write into last, as they do for cp.
fn check_last_path(firmware: &Firmware, last: &Path) -> Result<()> {
    let starts_in_tree = last
        .components()
        .next()
        .is_some_and(|first| firmware.locate(first).and_then(|path| firmware.find(path)).is_ok());
    match firmware.find_no_follow(firmware.locate(last)?) {
        Err(error) if !starts_in_tree && error.kind() == ErrorKind::NotFound => {
            Err(error.hint(format!("to write into a folder, use -C {}", last.display())))
        }
        _ => Ok(()),
    }
}

pub fn run(arguments: &Arguments, options: &Options, has_cache_size: bool) -> Result<Outcome> {
    let has_paths =
        arguments.operands.iter().any(|operand| url::as_url(Path::new(operand)).is_none());
    let mut options = options.clone();
    if !has_paths && !has_cache_size && !options.rootfs {
        options = options
            .cache_size(ExtractOptions::cache_size_for_partitions(arguments.input.is_remote()));
    }
    let (firmware, paths) = arguments.input.open(&arguments.operands, 0..=usize::MAX, &options)?;
    if let Some(last) = paths.last()
        && arguments.directory == Path::new(".")
    {
        check_last_path(&firmware, Path::new(last))?;
    }
    let wanted = paths.iter().fold(ExtractOptions::default(), ExtractOptions::path);
    // Until now there has been nothing to clean up, so a signal could end the process at once.
    signals::cancel_on_signals()?;
    let bar = Bar::new();
    match firmware.extract(&arguments.directory, &wanted.force(arguments.force), &bar) {
        Ok(_) => Ok(Outcome::Done),
        Err(_) if bar.has_logged_failure() => Ok(Outcome::Failed),
        Err(error) => Err(error),
    }
}
