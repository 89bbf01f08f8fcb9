//! What the tests share: a scratch folder to run commands in, and builders of inputs.

pub mod avb;
pub mod boot_images;
pub mod bootloader;
pub mod build;
pub mod deltas;
pub mod images;
pub mod lists;
pub mod lp;
pub mod namespace;
pub mod payload;
pub mod phone;
mod scratch;
#[cfg(feature = "http")]
pub mod servers;
pub mod signing;
pub mod trees;
pub mod vendor;

use std::{
    io::Read,
    sync::{Arc, Mutex},
};

use fwmount::{Firmware, Options, ReadAt};
pub use scratch::*;

pub const MIB: usize = 1 << 20;

/// Runs fwmount with 1 GiB of address space. The time-out only turns a hang into a failure.
pub const CAPPED: &str = "ulimit -v 1048576; timeout 100 fwmount";

/// SplitMix64, so that every run sees the same data.
pub struct Rng(pub u64);

impl Rng {
    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        z ^ z >> 31
    }

    pub fn below(&mut self, limit: usize) -> usize {
        (self.next() % limit as u64) as usize
    }
}

/// Bytes that do not compress.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = Rng(seed);
    (0..len.div_ceil(8)).flat_map(|_| rng.next().to_le_bytes()).take(len).collect()
}

/// Bytes that compress about threefold, with runs of zeros, and no two places alike.
pub fn mixed(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = Rng(seed);
    let mut bytes = noise(seed, 64);
    while bytes.len() < len {
        match rng.below(3000) {
            0 => bytes.resize(bytes.len() + rng.below(20_000), 0),
            1..1000 => bytes.extend(rng.next().to_le_bytes()),
            _ => {
                let start = bytes.len() - 32 - rng.below((bytes.len() - 32).min(30_000));
                bytes.extend_from_within(start..start + 4 + rng.below(28));
            }
        }
    }
    bytes.truncate(len);
    bytes
}

pub fn flipped(mut bytes: Vec<u8>, at: usize) -> Vec<u8> {
    bytes[at] ^= 0x40;
    bytes
}

/// `bytes` with `value` written over them at `at`.
pub fn patched(mut bytes: Vec<u8>, at: usize, value: &[u8]) -> Vec<u8> {
    bytes[at..][..value.len()].copy_from_slice(value);
    bytes
}

/// `bytes` with zeros up to the next multiple of `unit`.
pub fn padded(mut bytes: Vec<u8>, unit: usize) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(unit), 0);
    bytes
}

pub fn from_hex(text: &str) -> Vec<u8> {
    let byte = |pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap();
    text.trim().as_bytes().chunks(2).map(byte).collect()
}

/// `text` with one space between its words.
pub fn single_spaced(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

pub fn position(haystack: &[u8], needle: &[u8]) -> usize {
    haystack.windows(needle.len()).position(|window| window == needle).expect("the needle is there")
}

/// Like `assert_eq!`, but prints the first difference rather than megabytes.
#[track_caller]
pub fn assert_same(found: &[u8], expected: &[u8]) {
    if found != expected {
        let at = found.iter().zip(expected).position(|(a, b)| a != b);
        panic!("{} bytes instead of {}, first difference at {at:?}", found.len(), expected.len());
    }
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

pub fn open(name: &str, bytes: Vec<u8>) -> Firmware {
    open_with(name, bytes, &Options::default())
}

#[track_caller]
pub fn open_with(name: &str, bytes: Vec<u8>, options: &Options) -> Firmware {
    Firmware::from_reader(name, bytes, options).unwrap()
}

pub fn try_read(firmware: &Firmware, path: &str) -> Result<Vec<u8>, String> {
    let mut file =
        firmware.find(path).and_then(|node| node.open()).map_err(|error| error.to_string())?;
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes).map(|_| bytes).map_err(|error| error.to_string())
}

#[track_caller]
pub fn read(firmware: &Firmware, path: &str) -> Vec<u8> {
    try_read(firmware, path).unwrap()
}

#[track_caller]
pub fn names(firmware: &Firmware, path: &str) -> Vec<String> {
    let names = firmware.find(path).unwrap().names().unwrap();
    names
        .into_iter()
        .map(|name| name.into_string().unwrap())
        .filter(|name| name != "by-name")
        .collect()
}

/// An input that records which of its bytes are read.
#[derive(Clone)]
pub struct Watched {
    bytes: Arc<Vec<u8>>,
    reads: Arc<Mutex<Vec<std::ops::Range<usize>>>>,
}

impl Watched {
    pub fn open(name: &str, bytes: Vec<u8>, options: &Options) -> (Firmware, Self) {
        let watched = Self { bytes: Arc::new(bytes), reads: Arc::default() };
        (Firmware::from_reader(name, watched.clone(), options).unwrap(), watched)
    }

    /// The ranges read since the last call.
    pub fn take(&self) -> Vec<std::ops::Range<usize>> {
        std::mem::take(&mut self.reads.lock().unwrap())
    }

    /// The number of bytes read since the last call.
    pub fn count(&self) -> usize {
        self.take().iter().map(|range| range.len()).sum()
    }
}

impl ReadAt for Watched {
    fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    fn read_exact_at(&self, offset: u64, buffer: &mut [u8]) -> std::io::Result<()> {
        self.reads.lock().unwrap().push(offset as usize..offset as usize + buffer.len());
        self.bytes.read_exact_at(offset, buffer)
    }
}

/// A scratch folder in which `fw` is the output of `tests/make-firmware`, made once for all tests.
pub fn with_firmware() -> Scratch {
    static FOLDER: std::sync::LazyLock<&str> = std::sync::LazyLock::new(make_firmware);
    let scratch = Scratch::new();
    std::os::unix::fs::symlink(*FOLDER, scratch.path("fw")).unwrap();
    scratch
}

/// Runs `tests/make-firmware` unless its output is current, and returns the folder with the output.
fn make_firmware() -> &'static str {
    let folder = concat!(env!("CARGO_TARGET_TMPDIR"), "/firmware");
    let maker = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/make-firmware");
    // The lock is for test runners that give each test a process of its own.
    Scratch::new().sh(&format!(
        "exec 9>{folder}.lock
         flock 9
         if ! cmp -s {maker} {folder}/made-by; then
             rm -rf {folder}
             {maker} {folder} --mib 24
             cp {maker} {folder}/made-by
         fi"
    ));
    folder
}

/// Compares `reads` random ranges of `path` with `model`, on each of `threads` threads.
pub fn assert_random_reads(
    firmware: &Firmware,
    path: &str,
    model: &[u8],
    threads: u64,
    reads: usize,
) {
    std::thread::scope(|scope| {
        for seed in 0..threads {
            scope.spawn(move || {
                let file = firmware.find(path).unwrap().open().unwrap();
                let mut rng = Rng(seed);
                for _ in 0..reads {
                    let longest = 1 << rng.below(19);
                    let offset = rng.below(model.len() + 9);
                    let mut buffer = vec![0xaa; rng.below(longest)];
                    let count = file.read_at(offset as u64, &mut buffer).unwrap();
                    let end = (offset + buffer.len()).min(model.len());
                    assert_same(&buffer[..count], &model[offset.min(end)..end]);
                }
            });
        }
    });
    assert_eq!(firmware.find(path).unwrap().metadata().unwrap().size, model.len() as u64);
}

/// Asserts that `check` passes on `bytes`, and fails when the byte at any of `offsets` is flipped.
#[track_caller]
pub fn assert_catches_flips(check: &str, bytes: &[u8], offsets: &[usize]) {
    let scratch = Scratch::with("a.img", bytes);
    scratch.assert_status("a.img", check, "passed");
    scratch.sh("fwmount verify a.img");
    for &offset in offsets {
        let mut bad = bytes.to_vec();
        bad[offset] ^= 1;
        scratch.write("a.img", bad);
        scratch.assert_status("a.img", check, "failed");
    }
}

/// Keeps `bytes` for `fuzz/run` to start `target` from.
pub fn save_seed(target: &str, name: &str, bytes: &[u8]) {
    let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("seeds").join(target);
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::write(folder.join(name), bytes).unwrap();
}
