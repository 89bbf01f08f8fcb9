//! `fwmount extract INPUT [PATH...] [-C DIR]`

use std::{
    ffi::OsString,
    io,
    os::unix::ffi::OsStrExt,
    path::{Component, Path, PathBuf},
};

use clap::{Args, ValueHint};
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ},
    iterator::Signals,
};

use super::{Outcome, args::Input, progress::Bar};
use crate::{
    ErrorKind, Firmware, Options, error::Result, extract::ExtractOptions,
    jobs::extract::abandon_unfinished_files, source::url,
};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    input: Input,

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

/// Makes SIGINT, SIGTERM and SIGHUP remove unfinished files before they end the process, and
/// makes a file-size limit an ordinary write error.
fn clean_up_on_signals() -> io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP, SIGXFSZ])?;
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        if let Some(signal) = signals.forever().find(|&signal| signal != SIGXFSZ) {
            abandon_unfinished_files();
            let _ = signal_hook::low_level::emulate_default_handler(signal);
        }
    })?;
    Ok(())
}

/// People often name the folder to write into last, as they do for cp.
fn check_last_path(firmware: &Firmware, paths: &[OsString], directory: &Path) -> Result<()> {
    let Some(last) = paths.last().filter(|_| directory == Path::new(".")) else { return Ok(()) };
    let is_in_tree = |name: Component| firmware.find_as_typed(name.as_os_str(), false).is_ok();
    let seems_local = !Path::new(last).components().next().is_some_and(is_in_tree);
    match firmware.root().0.resolve(&firmware.tree.locate(last.as_bytes(), false)?, false) {
        Err(error) if seems_local && error.kind() == ErrorKind::NotFound => {
            Err(error.hint(format!("to write into a folder, use -C {}", last.display())))
        }
        _ => Ok(()),
    }
}

pub fn run(arguments: &Arguments, options: &Options, has_cache_size: bool) -> Result<Outcome> {
    let has_paths =
        arguments.operands.iter().any(|operand| url::as_url(Path::new(operand)).is_none());
    let options = match has_paths || has_cache_size || options.rootfs {
        true => options.clone(),
        false => options.clone().cache_size(ExtractOptions::cache_size_for_partitions()),
    };
    let (firmware, paths) = arguments.input.open(&arguments.operands, 0..=usize::MAX, &options)?;
    check_last_path(&firmware, paths, &arguments.directory)?;
    let wanted = paths.iter().fold(ExtractOptions::default(), ExtractOptions::path);
    clean_up_on_signals()?;
    let bar = Bar::new();
    match firmware.extract(&arguments.directory, &wanted.force(arguments.force), &bar) {
        Ok(_) => Ok(Outcome::Done),
        Err(_) if bar.has_logged_failure() => Ok(Outcome::Failed),
        Err(error) => Err(error),
    }
}
