//! The spill file, which keeps the decoded units of a stream that has no restart points.

use std::{collections::HashMap, fs::File, os::unix::fs::FileExt};

use rustix::process::{Resource, getrlimit};

use crate::{
    error::{Context, Result},
    sync::Mutex,
};

/// An unlinked file, which the system frees when the mount ends.
pub struct Spill {
    file: File,
    /// The offset and length of each unit that the file holds.
    units: Mutex<HashMap<u64, (u64, usize)>>,
}

impl Spill {
    /// Makes the file in `$TMPDIR`, or else in `/var/tmp`, since `/tmp` is often memory.
    pub fn new() -> Result<Self> {
        let folder = std::env::var_os("TMPDIR").unwrap_or_default();
        let file = if folder.is_empty() {
            tempfile::tempfile_in("/var/tmp").or_else(|_| tempfile::tempfile())?
        } else {
            tempfile::tempfile_in(&folder).at(|| folder.display())?
        };
        Ok(Self { file, units: Mutex::default() })
    }

    pub fn has(&self, unit: u64) -> bool {
        self.units.lock().contains_key(&unit)
    }

    /// Stores `bytes`, which lie at `offset` in the stream. Zeros take no space.
    pub fn write(&self, unit: u64, offset: u64, bytes: &[u8]) -> Result<()> {
        if !self.has(unit) {
            let end = offset + bytes.len() as u64;
            // Past this limit a write raises SIGXFSZ, which ends a process that does not expect it.
            let limit = getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX);
            ensure!(end <= limit, Io, "the temporary file has reached the limit of {limit} bytes");
            if !crate::source::holes::all_zeros(bytes) {
                self.file.write_all_at(bytes, offset)?;
            } else if self.file.metadata()?.len() < end {
                self.file.set_len(end)?;
            }
            self.units.lock().insert(unit, (offset, bytes.len()));
        }
        Ok(())
    }

    /// Reads a unit that [`Spill::has`] into `buffer`, and cuts that to its length.
    pub fn read(&self, unit: u64, buffer: &mut Vec<u8>) -> Result<()> {
        let (offset, len) = self.units.lock()[&unit];
        buffer.resize(len, 0);
        self.file.read_exact_at(buffer, offset).at(|| "the temporary file")
    }
}
