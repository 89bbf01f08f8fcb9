//! The command line: one file per command.

mod args;
mod cat;
mod diff;
mod entry_info;
mod extract;
mod generate;
mod info;
mod logger;
mod ls;
mod map;
mod mount;
mod mount_options;
mod output;
mod passes;
mod progress;
mod render;
mod signals;
mod summary;
mod terminal;
mod unmount;
mod verify;

use std::{ffi::OsString, process::ExitCode};

use args::{Cli, Command};
use clap::{CommandFactory, Parser};

use crate::{Result, platform::process, source::url, with_progress};

/// How a command ended, when it has already said what went wrong. The numbers are exit statuses.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Done = 0,
    /// For `diff`, the builds differ.
    Failed = 1,
    /// `diff` could not compare everything.
    Trouble = 2,
}

/// Runs the `fwmount` program. Exits with 0 when done, 1 on failure and 2 on wrong usage. `diff`
/// exits as the program of that name does.
pub fn main() -> ExitCode {
    let cli = parse(std::env::args_os().collect());
    let is_diff = matches!(cli.command, Some(Command::Diff(_)));
    logger::install();
    process::prepare();
    let outcome = with_progress(&passes::Listener, || run(cli));
    passes::stop();
    signals::end_if_received();
    let outcome = match outcome {
        Ok(outcome) => outcome,
        Err(_) if output::is_pipe_closed() => Outcome::Done,
        Err(error) => {
            log::error!("{error}");
            if is_diff { Outcome::Trouble } else { Outcome::Failed }
        }
    };
    ExitCode::from(outcome as u8)
}

/// Ends the program as clap does for wrong usage.
fn refuse(message: String) -> ! {
    Cli::command().error(clap::error::ErrorKind::InvalidValue, message).exit()
}

/// Parses as clap does, except that a misplaced URL is quoted without its credentials.
fn parse_words(words: &[OsString]) -> Cli {
    Cli::try_parse_from(words).unwrap_or_else(|error| {
        let message = error.to_string();
        let scrubbed = url::scrub(&message, words.iter().cloned());
        if scrubbed == message {
            error.exit();
        }
        eprint!("{scrubbed}");
        std::process::exit(error.exit_code())
    })
}

fn parse(mut words: Vec<OsString>) -> Cli {
    let cli = parse_words(&words);
    if cli.command.is_some() && cli.mount.is_used() {
        refuse("the options under \"Mounting\" in --help do not apply to this command".into());
    }
    let flags =
        mount_options::as_flags(&cli.mount.options).unwrap_or_else(|message| refuse(message));
    words.splice(1..1, flags);
    parse_words(&words)
}

fn run(cli: Cli) -> Result<Outcome> {
    if let Some(artefact) = cli.generate {
        return generate::run(artefact);
    }
    let options = &cli.read_options.options()?;
    // A mount forks first, and `verify` makes every pass whatever the options are.
    if !matches!(cli.command, None | Some(Command::Verify(_))) {
        passes::watch(options);
    }
    match &cli.command {
        None => mount::run(&cli.mount, options),
        Some(Command::Unmount(arguments)) => unmount::run(arguments),
        Some(Command::Summary(arguments)) => summary::run(arguments, options),
        Some(Command::Diff(arguments)) => diff::run(arguments, options),
        Some(Command::Ls(arguments)) => ls::run(arguments, options),
        Some(Command::Cat(arguments)) => cat::run(arguments, options),
        Some(Command::Extract(arguments)) => {
            extract::run(arguments, options, cli.read_options.cache_size.is_some())
        }
        Some(Command::Map(arguments)) => map::run(arguments, options),
        Some(Command::Verify(arguments)) => verify::run(arguments, options),
        Some(Command::Info(arguments)) => info::run(arguments, options),
    }
}
