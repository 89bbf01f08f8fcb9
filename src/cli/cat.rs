//! `fwmount cat INPUT PATH`

use std::ffi::OsString;

use clap::Args;

use super::{Outcome, args::InputArguments, output::Results};
use crate::{Options, Result};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    input: InputArguments,

    /// A file in the tree or else in by-name/; links are followed, and never lead to the host
    #[arg(value_name = "PATH", required = true)]
    operands: Vec<OsString>,
}

pub fn run(arguments: &Arguments, options: &Options) -> Result<Outcome> {
    let (firmware, paths) = arguments.input.open(&arguments.operands, 1..=1, options)?;
    firmware.find(firmware.locate_file(&paths[0])?)?.open()?.copy_to(Results::new()?)?;
    Ok(Outcome::Done)
}
