//! What an input may ask for. Each limit is above what real firmware brings, is checked before
//! anything is allocated, and is listed in `docs/limits.md`.

use crate::error::Result;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// Containers inside containers, and encodings around one file. Real packages reach six; a zip
/// that contains itself never ends.
pub const MAX_NESTING: u32 = 16;

/// Ranges in one file, at 24 bytes each. A 64 GiB image that changes kind at every block has
/// this many.
pub const MAX_EXTENTS: u64 = 16 << 20;

/// Names in one archive or folder. A whole Android source tree has about a million.
pub const MAX_ENTRIES: u64 = 4 << 20;

/// What the names, link targets and implied folders of one archive may take: the first figure, and
/// the second for each member, but never more than the third. Real paths have about 100 bytes.
pub const NAME_BYTES: u64 = 4 * MIB;
pub const NAME_BYTES_PER_MEMBER: u64 = 512;
pub const MAX_NAME_BYTES: u64 = 256 * MIB;

/// Ranges of all the sparse members of one tar. A fragmented userdata image has some 100,000.
pub const MAX_TAR_RANGES: u64 = 1 << 19;

/// Partitions in a payload or super image, and ramdisks in a vendor_boot. Devices have under 100.
pub const MAX_PARTITIONS: u64 = 4096;

/// Pieces of one image. Vendors cut a few dozen.
pub const MAX_PIECES: u64 = 4096;

/// Flash lists of one kind in one folder. A QFIL package has a few for each of up to eight disks.
pub const MAX_LISTS: u64 = 256;

/// The memory for the entries of all the flash lists of an input. One package takes under 1 MiB.
pub const MAX_LIST_BYTES: u64 = 32 * MIB;

/// A partition table that comes without its disk. LG pads its own to 512 KiB.
pub const LARGEST_TEMPLATE: u64 = MIB;

/// Files and extents that are looked at to tell whether an image lacks a piece. A system partition
/// has about 10,000 files, and a few hundred thousand compressed clusters.
pub const MAX_EVIDENCE: u64 = 4 << 20;

/// Packages within packages that are searched for partitions. A zip bomb has millions.
pub const MAX_PACKAGES: u64 = 1024;

/// Containers that one run of `verify` opens. A tree of target files has a few thousand zips.
pub const MAX_VERIFIED: u64 = 1 << 15;

/// Entries in a table of device trees. Qualcomm's largest have a few hundred.
pub const MAX_DEVICE_TREES: u64 = 1 << 16;

/// Folders inside folders within one container: as many as a path of `PATH_MAX` bytes can name.
pub const MAX_FOLDER_DEPTH: usize = 2048;

/// A manifest, device tree, transfer list or other table that is held whole. Real ones stay
/// under 5 MiB.
pub const MAX_TABLE: u64 = 64 * MIB;

/// A piece that can only be decoded whole. Payload operations reach 200 MiB.
pub const MAX_UNIT: u64 = 256 * MIB;
/// One side of a patch, which grows when its compression is taken off.
pub const MAX_PUFFED: u64 = 2 * MAX_UNIT;

/// Commands that read blocks in one transfer list, and the ranges that they read. The generator
/// makes one command of each file, and a partition has about 10,000.
pub const MAX_TRANSFERS: u64 = 1 << 17;
pub const MAX_TRANSFER_RANGES: u64 = 1 << 20;

/// The source of a command, all of which is hashed at its first read. It is one file at most.
pub const MAX_TRANSFER_SOURCE: u64 = 4 * GIB;

/// Commands in a row of which each reads what the one before it wrote. The generator makes none.
pub const MAX_TRANSFER_CHAIN: u64 = 32;

/// Executables in a Zucchini patch, and chunks in an imgdiff patch. A zip has at most half as many
/// members without Zip64, which imgdiff does not read.
pub const MAX_PATCH_PARTS: u64 = 1 << 17;

/// Clusters on one side of an LZ4DIFF patch: as many as the largest unit has blocks of 512 bytes.
pub const MAX_CLUSTERS: u64 = MAX_UNIT / 512;

/// Copied ranges of one executable in a Zucchini patch. Libraries have some 10,000 for each MiB
/// at most, and the generator takes none over 150 MiB.
pub const MAX_EQUIVALENCES: u64 = 4 << 20;

/// The steps, for each equivalence, of sorting them as old generators did. A list that is not
/// crafted takes about the logarithm of its length.
pub const MAX_STEPS_PER_EQUIVALENCE: u64 = 512;

/// The memory that one xz or zstd decoder may ask for. `xz -9` needs 65 MiB, `zstd --long` 128.
pub const MAX_WINDOW: u64 = 256 * MIB;

/// Other data after an xz stream, which is searched backwards for the stream's end. What follows
/// a kernel or ramdisk fits a boot partition, and those have up to 128 MiB.
pub const MAX_XZ_TRAILER: u64 = 128 * MIB;

/// A stream that does not state its size is taken for a decompression bomb once it has yielded
/// this much, if it has also expanded by more than [`BOMB_RATIO`].
pub const BOMB_BYTES: u64 = 4 * GIB;

/// Ten times what deflate can reach on zeros.
pub const BOMB_RATIO: u64 = 10_000;

/// `verify` does not hash an image over this size that is also [`BOMB_RATIO`] times its inputs.
/// A few bytes can declare exabytes of zeros, and an empty userdata image is of no interest.
pub const MAX_HASHED: u64 = 32 * GIB;

/// The extended attributes of one file. Linux allows 64 KiB for each value.
pub const MAX_XATTRS: u64 = MIB;

/// The target of a symbolic link. Linux stores no longer one.
pub const MAX_LINK: u64 = 4095;

/// The symbolic links in one path, as in Linux.
pub const MAX_LINKS_FOLLOWED: u32 = 40;

/// How often `ls -R -L` enters a folder again. A few links can make countless paths.
pub const MAX_REPEATED_FOLDERS: u64 = 1 << 18;

/// The saved index of one input, which is held whole while it is in use. Past an input of 1.2 GiB,
/// its restart points lie further apart instead.
pub const MAX_INDEX: u64 = 24 * MIB;

/// Whether checksums over metadata are enforced. A fuzzer could not get past them to the parser
/// behind, but an attacker can.
pub const CHECKSUMS: bool = !cfg!(fuzzing);

/// Refuses a `value` of `what` that is over `limit`.
pub fn check(what: &str, value: u64, limit: u64) -> Result<()> {
    ensure!(value <= limit, Limit, "{what} is {value}, over the limit of {limit}");
    Ok(())
}
