//! `fwmount info [--json] INPUT [PATH]`

use std::ffi::OsString;

use clap::Args;

use super::{Outcome, args::InputArguments, output, render::render};
use crate::{Options, error::Result};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    input: InputArguments,

    /// A path in the tree, to describe instead of the input; by-name accounts for every file
    #[arg(value_name = "PATH")]
    operands: Vec<OsString>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, options: &Options) -> Result<Outcome> {
    let (firmware, paths) = arguments.input.open(&arguments.operands, 0..=1, options)?;
    let info = match paths.first() {
        Some(path) => firmware.find(firmware.locate_file(path)?)?.info()?,
        None => firmware.info()?,
    };
    output::print_report(&output::to_json(&info)?, arguments.json, render)?;
    Ok(Outcome::Done)
}
