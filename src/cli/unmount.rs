//! `fwmount unmount MOUNTPOINT`

use std::path::PathBuf;

use clap::{Args, ValueHint};

use super::Outcome;
use crate::{
    error::{Context, Result},
    fuse::unmount::unmount,
};

#[derive(Args)]
pub struct Arguments {
    /// The folder that fwmount mounted on
    #[arg(value_name = "MOUNTPOINT", value_hint = ValueHint::DirPath)]
    mount_point: PathBuf,

    /// Detach a busy mount now, and end it when its last user is done
    #[arg(short = 'z', long)]
    lazy: bool,
}

pub fn run(arguments: &Arguments) -> Result<Outcome> {
    unmount(&arguments.mount_point, arguments.lazy).at(|| arguments.mount_point.display())?;
    Ok(Outcome::Done)
}
