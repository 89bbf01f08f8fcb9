//! How to tell partitions that are stored as files, and not as images.

use super::mounts;

/// A folder with one of these holds the files of a phone's partitions.
pub const SIGNS: [&str; 3] = ["system/build.prop", "system/system/build.prop", "vendor/build.prop"];

/// The file systems that TWRP saves as tars, and names its backups after.
const BACKED_UP: [&str; 7] = ["ext2", "ext3", "ext4", "f2fs", "erofs", "vfat", "yaffs2"];
/// TWRP numbers the tars of each of its threads from a multiple of this.
pub const PIECES_PER_THREAD: u32 = 100;

/// The path of the folder that holds the partitions, if the file at `path` is one of [`SIGNS`] in it.
/// That path is empty or ends in a slash.
pub fn folder_shown_by(path: &[u8]) -> Option<&[u8]> {
    let mut len = 0;
    for name in path.split_inclusive(|&byte| byte == b'/') {
        if name.strip_suffix(b"/").is_some_and(mounts::must_have_files) {
            break;
        }
        len += name.len();
    }
    let (folder, rest) = path.split_at(len);
    if SIGNS.iter().any(|sign| sign.as_bytes() == rest) { Some(folder) } else { None }
}

/// One tar of a TWRP backup, such as `system.ext4.win` or `system_root.ext4.win001`.
pub struct Backup<'a> {
    /// The name of the folder that the partition was mounted on.
    pub mount_point: &'a str,
    pub number: u32,
}

impl<'a> Backup<'a> {
    pub fn of(file: &'a [u8]) -> Option<Self> {
        let (start, number) = str::from_utf8(file).ok()?.rsplit_once(".win")?;
        let (mount_point, file_system) = start.rsplit_once('.')?;
        let number = if number.is_empty() { 0 } else { number.parse().ok()? };
        let is_backup = BACKED_UP.contains(&file_system) && !mount_point.is_empty();
        if is_backup { Some(Self { mount_point, number }) } else { None }
    }

    pub fn partition(&self) -> &'a str {
        if self.mount_point == "system_root" { mounts::SYSTEM } else { self.mount_point }
    }
}
