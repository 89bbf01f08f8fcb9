//! Random source trees, and listings to compare them by.

use std::{
    ffi::OsStr,
    fs,
    os::unix::{
        ffi::OsStrExt,
        fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink},
    },
    path::Path,
};

use rustix::fs::{CWD, FileType, Mode, XattrFlags};

use super::{MIB, Rng, mixed, noise};

/// Fills `root` with files of awkward sizes, holes, links, odd names, owners and attributes.
/// `special` adds what sload.f2fs cannot pack: devices, pipes, attributes and wide user ids.
pub fn random_tree(root: &Path, seed: u64, special: bool) {
    let mut rng = Rng(seed);
    let mut folders = vec![root.to_path_buf()];
    fs::create_dir_all(root.join("many")).unwrap();
    for index in 0..400 {
        fs::write(
            root.join(format!("many/entry-{index}-{}", "x".repeat(index % 40))),
            index.to_string(),
        )
        .unwrap();
    }
    let holes = fs::File::create(root.join("holes")).unwrap();
    for index in 0..450 {
        holes.write_all_at(&noise(index, 900), index * 5 * 4096).unwrap();
    }
    holes.write_all_at(b"end", 13 * MIB as u64).unwrap();
    for index in 0..90 {
        let suffix = [&b""[..], b" \xc3\xa9", b"\xff\xfe", b"\n", &[b'n'; 250]][rng.below(5)];
        let path = folders[rng.below(folders.len().min(9))]
            .join(OsStr::from_bytes(&[index.to_string().as_bytes(), suffix].concat()));
        let size = [0, 1, 59, 60, 61, 130, 3400, 4095, 4096, 4097, 16384, rng.below(MIB / 4)]
            [rng.below(12)];
        match rng.below(12) {
            0 | 1 => {
                fs::create_dir(&path).unwrap();
                folders.push(path.clone());
            }
            2 => symlink("t".repeat(size.clamp(1, 900)), &path).unwrap(),
            3 => fs::hard_link(root.join("many/entry-0-"), &path).unwrap(),
            4 if special => {
                let kind = [FileType::CharacterDevice, FileType::BlockDevice, FileType::Fifo]
                    [rng.below(3)];
                rustix::fs::mknodat(
                    CWD,
                    &path,
                    kind,
                    Mode::RUSR,
                    rustix::fs::makedev(rng.below(400) as u32, rng.below(400) as u32),
                )
                .unwrap();
            }
            5 => fs::write(&path, noise(rng.next(), size)).unwrap(),
            _ => fs::write(
                &path,
                [mixed(rng.next(), size), noise(index, size / 4), mixed(index, size)]
                    [..1 + rng.below(3)]
                    .concat(),
            )
            .unwrap(),
        }
        lchown(
            &path,
            Some([0, 1000, if special { 100_000 } else { 60_000 }][rng.below(3)]),
            Some(rng.below(3000) as u32),
        )
        .unwrap();
        if !path.is_symlink() {
            fs::set_permissions(&path, fs::Permissions::from_mode(rng.below(0o10000) as u32))
                .unwrap();
        }
        if special && path.is_file() && rng.below(2) == 0 {
            set_attributes(&path, index, &mut rng);
        }
    }
}

/// Gives the file an SELinux label, capabilities, and a note that is the noise of `seed`.
fn set_attributes(path: &Path, seed: u64, rng: &mut Rng) {
    let set =
        |name, value: &[u8]| rustix::fs::setxattr(path, name, value, XattrFlags::empty()).unwrap();
    set("security.selinux", format!("u:object_r:type{}:s0\0", rng.below(3)).as_bytes());
    set("security.capability", &[1, 0, 0, 2, 0xc0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
    set("user.note", &noise(seed, rng.below(500)));
}

/// The extended attributes of `path` as ` name=value`, in the order of their names.
fn attributes(path: &Path) -> String {
    let mut buffer = vec![0; 4096];
    let len = rustix::fs::llistxattr(path, &mut buffer[..]).unwrap();
    let names = buffer[..len].split(|&byte| byte == 0).filter(|name| !name.is_empty());
    let mut names: Vec<_> = names.map(<[u8]>::to_vec).collect();
    names.sort();
    let mut text = String::new();
    for name in names {
        let len = rustix::fs::lgetxattr(path, &name, &mut buffer[..]).unwrap();
        text += &format!(" {}={}", name.escape_ascii(), buffer[..len].escape_ascii());
    }
    text
}

/// One line for each entry under `root`, with all that `stat`, `read` and `getxattr` tell.
/// Without `exact`, what only a file system image itself can fix is left out.
pub fn listing(root: &Path, exact: bool) -> Vec<String> {
    let mut lines = Vec::new();
    let mut pending = vec![root.join("")];
    let mut inodes = Vec::new();
    while let Some(path) = pending.pop() {
        let stat = fs::symlink_metadata(&path).unwrap();
        let mut line = format!(
            "{:?} {:o} {}:{} {}",
            path.strip_prefix(root).unwrap(),
            stat.mode(),
            stat.uid(),
            stat.gid(),
            stat.rdev()
        );
        if stat.is_dir() {
            let mut children: Vec<_> =
                fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()).collect();
            children.sort();
            pending.extend(children);
        } else {
            inodes.push(stat.ino());
            line += &format!(
                " size {} same as {:?}",
                stat.len(),
                inodes.iter().position(|&inode| inode == stat.ino())
            );
        }
        if stat.is_file() {
            line += &format!(
                " crc {}",
                crc32fast::hash(
                    &fs::read(&path).unwrap_or_else(|error| panic!("{path:?}: {error}"))
                )
            );
        }
        line += &format!(" {:?}", fs::read_link(&path).ok());
        if exact {
            line += &attributes(&path);
            line += &format!(
                " links {} time {}.{} {}",
                stat.nlink(),
                stat.mtime(),
                stat.mtime_nsec(),
                stat.ctime()
            );
        }
        lines.push(line);
    }
    lines
}

#[track_caller]
pub fn assert_same_tree(found: &Path, expected: &Path, exact: bool, what: &str) {
    let found = listing(found, exact);
    let expected = listing(expected, exact);
    for (found, expected) in found.iter().zip(&expected) {
        assert_eq!(found, expected, "{what}");
    }
    assert_eq!(found.len(), expected.len(), "{what}");
}
