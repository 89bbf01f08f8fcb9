//! The mount table, and the kernel's settings for a mount.

use std::{fs, os::unix::ffi::OsStrExt, path::Path};

use bstr::ByteSlice;

/// A row of the mount table.
#[derive(PartialEq, Eq)]
pub struct MountEntry {
    /// The device number as `MAJOR:MINOR`, which no two FUSE mounts share.
    device: String,
    pub is_fwmount: bool,
}

/// The topmost mount on the absolute `path`. Asking does not touch the mount, which may be stuck.
pub fn topmost(path: &Path) -> Option<MountEntry> {
    let escape = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    let wanted: Vec<u8> = path.as_os_str().as_bytes().iter().flat_map(escape).collect();
    let table = fs::read("/proc/self/mountinfo").ok()?;
    let rows = table.split(|&byte| byte == b'\n');
    let mut rows = rows.map(|row| row.split(|&byte| byte == b' ').collect::<Vec<_>>());
    let row = rows.rfind(|row| row.get(4) == Some(&&wanted[..]))?;
    let kind = row.iter().skip_while(|field| **field != b"-").nth(1)?;
    let device = row[2].to_str_lossy().into();
    Some(MountEntry { device, is_fwmount: *kind == b"fuse.fwmount" })
}

impl MountEntry {
    /// Sets how far the kernel reads ahead in this mount. Only root may; others keep 128 KiB.
    pub fn set_read_ahead(&self, bytes: u64) {
        let setting = format!("/sys/class/bdi/{}/read_ahead_kb", self.device);
        let _ = fs::write(setting, (bytes / 1024).to_string());
    }
}
