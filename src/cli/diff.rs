//! `fwmount diff [--json] OLD NEW [PATH]`

use std::{os::unix::ffi::OsStrExt, path::PathBuf};

use clap::{Args, ValueHint};

use super::{
    Outcome,
    output::{self, escape},
    progress::Bar,
    terminal::Colour,
};
use crate::{
    Firmware, Kind, Options,
    diff::{Change, ChangeKind, Diff, DiffOptions, Difference},
    error::Result,
};

#[derive(Args)]
pub struct Arguments {
    /// The earlier build: a file, block device, folder or URL
    #[arg(value_name = "OLD", value_hint = ValueHint::AnyPath)]
    old: PathBuf,

    /// The later build, which may be an incremental OTA on OLD
    #[arg(value_name = "NEW", value_hint = ValueHint::AnyPath)]
    new: PathBuf,

    /// Compare only this partition, folder or file, such as vendor/etc
    #[arg(value_name = "PATH")]
    path: Option<PathBuf>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn shown(value: &Option<String>) -> String {
    escape(value.as_deref().unwrap_or("none").as_bytes()).into_owned()
}

fn difference_text(Difference { aspect, old, new, .. }: &Difference) -> String {
    if old.is_some() || new.is_some() {
        format!("{aspect} {} -> {}", shown(old), shown(new))
    } else {
        (*aspect).into()
    }
}

fn line(change: &Change) -> String {
    let word = match change.change {
        ChangeKind::Added => Colour::Green.paint("added  "),
        ChangeKind::Removed => Colour::Red.paint("removed"),
        ChangeKind::Changed => Colour::Yellow.paint("changed"),
    };
    let path = escape(change.path.as_os_str().as_bytes());
    let slash = if change.kind == Kind::Directory { "/" } else { "" };
    let differences: Vec<_> = change.differences.iter().map(difference_text).collect();
    if differences.is_empty() {
        format!("{word}  {path}{slash}\n")
    } else {
        format!("{word}  {path}{slash}  ({})\n", differences.join(", "))
    }
}

fn compare(arguments: &Arguments, options: &Options) -> Result<Diff> {
    let old = Firmware::open([&arguments.old], options)?;
    let new = old.open_next([&arguments.new])?;
    let wanted = arguments.path.iter().fold(DiffOptions::default(), DiffOptions::path);
    old.diff(&new, &wanted, &Bar::new())
}

pub fn run(arguments: &Arguments, options: &Options) -> Result<Outcome> {
    let diff = compare(arguments, options)?;
    let outcome = match (diff.errors.is_empty(), diff.changes.is_empty()) {
        (false, _) => Outcome::Trouble,
        (true, false) => Outcome::Failed,
        (true, true) => Outcome::Done,
    };
    output::print_report(&diff, arguments.json, |diff| diff.changes.iter().map(line).collect())?;
    if !diff.left_out.is_empty() {
        log::warn!("not compared, since a build is stored as files: {}", diff.left_out.join(", "));
    }
    for trouble in &diff.errors {
        log::error!("{}: {}", trouble.path.display(), trouble.error);
    }
    Ok(outcome)
}
