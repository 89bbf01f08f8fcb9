//! `fwmount info [--json] INPUT [PATH]`

use std::{ffi::OsString, os::unix::ffi::OsStrExt};

use clap::Args;

use super::{Outcome, args::Input, output, render::render};
use crate::{
    error::Result,
    tree::{Options, info::describe},
};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    input: Input,

    /// A path in the tree, to describe instead of the input
    #[arg(value_name = "PATH")]
    operands: Vec<OsString>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, options: &Options) -> Result<Outcome> {
    let (tree, paths) = arguments.input.open(&arguments.operands, 0..=1, options)?;
    let info = describe(&tree, paths.first().map(|path| path.as_bytes()))?;
    if arguments.json { output::print_json(&info) } else { output::print(render(&info)) }?;
    Ok(Outcome::Done)
}
