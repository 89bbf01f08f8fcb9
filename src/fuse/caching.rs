//! Chooses between the kernel's page cache and direct I/O when a file is opened.
//!
//! Filling the page cache doubles the time of one pass over a large image. Without it, each
//! `read` is a round trip, which makes 4 KiB reads five times slower. The kernel needs the choice
//! before the first read, so it rests on the file and on who opens it.

use crate::limits::{KIB, MIB};

/// Smaller files gain under 0.1 s, and are the ones that get read twice.
const SMALLEST_DIRECT: u64 = 256 * MIB;
/// Direct I/O wins from about this read size on.
const LARGE_READ: u64 = 128 * KIB;
/// Common programs that go through a whole file in reads of 32 KiB or less, or map it in pieces.
const SMALL_READERS: &[&str] = &[
    "tar",
    "cpio",
    "gzip",
    "bzip2",
    "xz",
    "zip",
    "strings",
    "hexdump",
    "xxd",
    "od",
    "head",
    "wc",
    "openssl",
    "img2simg",
    "simg2img",
    "simg2simg",
    "fastboot",
];

/// Whether the process `pid` should read an image of `len` bytes past the page cache.
pub fn prefers_direct(len: u64, pid: u32) -> bool {
    len >= SMALLEST_DIRECT
        && !std::fs::read(format!("/proc/{pid}/cmdline"))
            .is_ok_and(|line| reads_small(&String::from_utf8_lossy(&line)))
}

fn reads_small(command_line: &str) -> bool {
    let mut words = command_line.split('\0');
    match words.next().and_then(|path| path.rsplit('/').next()).unwrap_or_default() {
        "dd" => {
            let size = words
                .filter_map(|word| word.strip_prefix("bs=").or(word.strip_prefix("ibs=")))
                .next_back();
            size.is_none_or(|size| dd_size(size) < LARGE_READ)
        }
        program => program.ends_with("sum") || SMALL_READERS.contains(&program),
    }
}

fn dd_size(size: &str) -> u64 {
    let (digits, unit) =
        size.split_at(size.find(|c: char| !c.is_ascii_digit()).unwrap_or(size.len()));
    let unit = match unit.bytes().next() {
        Some(b'k' | b'K') => KIB,
        Some(b'M' | b'G') => MIB,
        _ => 1,
    };
    digits.parse::<u64>().unwrap_or(0).saturating_mul(unit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn readers_are_told_by_their_command_line() {
        for line in ["dd if=x", "/bin/dd bs=4k", "dd bs=512", "sha256sum x", "/usr/bin/tar cf"] {
            assert!(reads_small(&line.replace(' ', "\0")), "{line}");
        }
        for line in ["dd if=x bs=1M", "dd ibs=1048576", "cp x y", "python3 tar", ""] {
            assert!(!reads_small(&line.replace(' ', "\0")), "{line}");
        }
    }
}
