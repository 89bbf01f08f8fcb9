//! `fwmount cat INPUT PATH`

use std::{
    ffi::OsString,
    fs::File,
    io::{self, Write},
    os::fd::AsFd,
};

use clap::Args;

use super::{Outcome, args::Input, output::written, passes};
use crate::{
    Options,
    error::{Context, Result},
    jobs::read::{Stretch, read_through},
    source::holes,
};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    input: Input,

    /// A file in the tree or else in by-name/; links are followed, and never lead to the host
    #[arg(value_name = "PATH", required = true)]
    operands: Vec<OsString>,
}

pub fn run(arguments: &Arguments, options: &Options) -> Result<Outcome> {
    let (firmware, paths) = arguments.input.open(&arguments.operands, 1..=1, options)?;
    let node = firmware.find_as_typed(&paths[0], true)?.0;
    // Not through `Stdout`, which would search every megabyte for line ends.
    let mut out = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let mut write = |bytes: &[u8]| {
        passes::stop();
        written(out.write_all(bytes))
    };
    let copied = read_through(&node, |stretch| match stretch {
        Stretch::Data(bytes) => write(bytes),
        Stretch::Zeros(len) => holes::zeros(len).try_for_each(&mut write),
    });
    copied.at(|| paths[0].display())?;
    Ok(Outcome::Done)
}
