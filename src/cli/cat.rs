//! `fwmount cat INPUT PATH`

use std::{
    ffi::OsString,
    fs::File,
    io::{self, Write},
    os::{fd::AsFd, unix::ffi::OsStrExt},
};

use clap::Args;

use super::{Outcome, args::Input, output::written};
use crate::{
    error::{Context, Result},
    source::holes,
    tree::{Options, copy::Stretch},
};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    input: Input,

    /// A file in the tree; links are followed, and never lead to the host
    path: OsString,
}

pub fn run(arguments: &Arguments, options: &Options) -> Result<Outcome> {
    let node = arguments.input.open(options)?.root.resolve(arguments.path.as_bytes(), true)?;
    // Not through `Stdout`, which would search every megabyte for line ends.
    let mut out = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let copied = node.read_through(|stretch| match stretch {
        Stretch::Data(bytes) => written(out.write_all(bytes)),
        Stretch::Zeros(len) => {
            holes::zeros(len).try_for_each(|zeros| written(out.write_all(zeros)))
        }
    });
    copied.at(|| arguments.path.display())?;
    Ok(Outcome::Done)
}
