//! Prints a file from a firmware package, without mounting it.
//!
//! ```sh
//! cargo run --example read_file -- ota.zip by-name/system/build.prop
//! ```

use std::{error::Error, io};

use fwmount::{Firmware, Options};

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [package, path] = &arguments[..] else {
        return Err("usage: read_file PACKAGE PATH".into());
    };
    let firmware = Firmware::open([package], &Options::default())?;
    io::copy(&mut firmware.find(path)?.open()?, &mut io::stdout().lock())?;
    Ok(())
}
