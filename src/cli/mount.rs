//! `fwmount INPUT... [MOUNTPOINT]`

use std::{
    fs,
    io::{self, IsTerminal, Write},
    os::unix::{ffi::OsStrExt, fs::FileTypeExt},
    path::{Path, PathBuf},
};

use clap::{Args, CommandFactory, ValueHint};
use fuser::SessionACL;

use super::{Outcome, args::Cli, logger, mount_options, output, passes};
use crate::{
    error::{Error, Result},
    format::names,
    fuse::{
        daemon,
        mount::{Mount, Settings},
        mount_point,
    },
    source::url,
    tree::{Input, Options, Tree, Validation},
};

#[derive(Args)]
#[group(id = "mounting")]
pub struct Arguments {
    /// Files, block devices, folders or URLs, then the mount point
    ///
    /// Of two or more arguments the last is the mount point, unless it is an existing file. With
    /// none given, it is a new folder named after the input, with ~1, ~2, ... added if that is
    /// taken. A mount point that fwmount made goes away at unmount.
    #[arg(value_name = "INPUT", required = true, value_hint = ValueHint::AnyPath)]
    paths: Vec<PathBuf>,

    /// Stay in the foreground, and log to standard error
    #[arg(short, long, help_heading = "Mounting")]
    foreground: bool,

    /// Let root in too, as a loop mount needs (takes user_allow_other in /etc/fuse.conf)
    #[arg(long, help_heading = "Mounting")]
    allow_root: bool,

    /// Let every user read everything in the mount (takes user_allow_other in /etc/fuse.conf)
    #[arg(long, help_heading = "Mounting")]
    allow_other: bool,

    /// Read past the kernel's page cache: quicker for streaming whole images, slow for small reads
    #[arg(long, help_heading = "Mounting")]
    direct_io: bool,

    /// Use the kernel's page cache, which is the default
    #[arg(long, help_heading = "Mounting", overrides_with = "direct_io")]
    kernel_cache: bool,

    /// Append the log to FILE instead of sending it to syslog
    #[arg(long, value_name = "FILE", help_heading = "Mounting")]
    log_file: Option<PathBuf>,

    /// Mount options, separated by commas; any long option works here, as in salvage,hole_fill=0xff
    #[arg(short = 'o', value_name = "OPTS", value_delimiter = ',', help_heading = "Mounting")]
    pub options: Vec<String>,
}

impl Arguments {
    pub fn is_used(&self) -> bool {
        self.foreground
            || self.kernel_cache
            || self.direct_io
            || self.allow_root
            || self.allow_other
            || self.log_file.is_some()
            || !self.options.is_empty()
    }

    fn inputs_and_mount_point(&self) -> (&[PathBuf], Option<&Path>) {
        match &self.paths[..] {
            [inputs @ .., last] if !inputs.is_empty() && !is_file(last) => (inputs, Some(last)),
            inputs => (inputs, None),
        }
    }

    fn settings(&self, input: &Path) -> Settings {
        let access = match (self.allow_other, self.allow_root) {
            (true, _) => SessionACL::All,
            (_, true) => SessionACL::RootAndOwner,
            _ => SessionACL::Owner,
        };
        let source = match self.options.iter().find_map(|option| option.strip_prefix("fsname=")) {
            Some(name) => name.into(),
            None => url::shown(&fs::canonicalize(input).unwrap_or_else(|_| input.into())),
        };
        Settings {
            access,
            source,
            direct_io: self.direct_io,
            progress: &passes::Listener,
            options: self.options.iter().filter_map(|it| mount_options::for_kernel(it)).collect(),
        }
    }
}

fn is_file(path: &Path) -> bool {
    url::as_url(path).is_some()
        || fs::metadata(path).is_ok_and(|stat| stat.is_file() || stat.file_type().is_block_device())
}

/// Adds a guess at what was mistyped, if the first input is not a file.
fn with_hint(error: Error, inputs: &[PathBuf], has_mount_point: bool) -> Error {
    let first = &inputs[0];
    let name = first.as_os_str().as_bytes();
    let is_word = !first.exists() && name.len() > 1 && name.iter().all(u8::is_ascii_lowercase);
    let is_swapped = !has_mount_point && inputs.len() == 2 && !is_file(first);
    match (is_swapped, is_word) {
        (true, true) => error.hint(
            "the input comes first and the mount point last; `fwmount --help` lists the commands",
        ),
        (true, false) => error.hint("the input comes first and the mount point last"),
        (false, true) => error.hint("`fwmount --help` lists the commands; mounting needs none"),
        (false, false) => error,
    }
}

/// Fails if `first` is no file, but is nearly the name of a command.
fn refuse_misspelt(first: &Path) -> Result<()> {
    let Some(word) = first.to_str() else { return Ok(()) };
    if fs::symlink_metadata(first).is_ok() {
        return Ok(());
    }
    let program = Cli::command();
    let commands = program.get_subcommands().map(|command| command.get_name());
    let Some(command) = names::nearest(word, commands) else { return Ok(()) };
    let error = error!(NotFound, "{word}: No such file or directory, and no such command");
    Err(error.hint(format!("did you mean `fwmount {command}`?")))
}

pub fn run(arguments: &Arguments, options: &Options) -> Result<Outcome> {
    refuse_misspelt(&arguments.paths[0])?;
    let (inputs, mount_point) = arguments.inputs_and_mount_point();
    if let Some(path) = mount_point {
        mount_point::check(path)?;
    }
    if let Some(path) = &arguments.log_file {
        let log = fs::canonicalize(path).ok();
        let is_input =
            log.is_some() && inputs.iter().any(|input| fs::canonicalize(input).ok() == log);
        ensure!(
            !is_input,
            InvalidInput,
            "{}: the log file is an input, and inputs are never written to",
            path.display()
        );
        logger::log_to(path)?;
    }
    let daemon = if arguments.foreground { None } else { Some(daemon::fork()?) };
    passes::watch(options);
    let given: Vec<_> = inputs.iter().map(Input::from).collect();
    let tree = Tree::open(&given, options, Validation::Full)
        .map_err(|error| with_hint(error, inputs, mount_point.is_some()))?;
    tree.warn_of_trouble();
    if daemon.is_some() {
        passes::stop();
        passes::foretell(&tree, options);
    }
    let mount_point = match mount_point {
        Some(path) => path.into(),
        None => mount_point::default_for(&inputs[0]),
    };
    let mount = Mount::new(&tree, &mount_point, arguments.settings(&inputs[0]))?;

    let place = mount.path().as_os_str().as_bytes();
    // A script gets the bare path. Nobody reading is no reason to fail a mount that works.
    let line = if io::stdout().is_terminal() {
        format!("Mounted at {}\n", output::escape(place)).into_bytes()
    } else {
        [place, b"\n"].concat()
    };
    let _ = io::stdout().write_all(&line);
    logger::start_serving(daemon.is_some());
    if let Some(Err(error)) = daemon.map(daemon::Daemon::detach) {
        log::warn!("cannot detach from the terminal: {error}");
    }
    mount.serve()?;
    // Workers may be in the middle of a decode that nobody wants any more.
    std::process::exit(0)
}
