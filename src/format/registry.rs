//! The table of formats. Every probe looks at fixed places in a file's head, so a magic further
//! in cannot mislead it.

use super::{
    Format, Role,
    boot::{android, avb},
    device_tree::{dt_table, dtb_list, fdt, qcdt},
    file_system::{erofs, ext4, f2fs},
    image::{compressed, lp, sparse},
    package::{block_ota, cpio, payload, tar, zip},
    vendor::{signing, super_map},
};
use crate::codec::Codec;

macro_rules! compression {
    ($name:literal, $codec:expr) => {
        Format::file(
            $name,
            Role::Compression,
            |head| Codec::detect(head) == Some($codec),
            |request| compressed::open($codec, request),
        )
    };
}

pub static SPARSE: Format = Format::file("sparse", Role::Encoding, sparse::probe, sparse::open);
pub static ZIP: Format = Format::file("zip", Role::Package, zip::probe, zip::open);
/// The nodes of one entry of a [`Role::DeviceTrees`] container.
pub static DEVICE_TREE: Format = Format::file("device-tree", Role::Files, fdt::probe, fdt::open);

pub static SPARSE_SET: Format =
    Format::set("sparse-set", sparse::set::find, sparse::set::companions);
pub static SPARSE_PIECES: Format = Format::generated("sparse-pieces", Role::Files);

/// In the order tried: tar first, as it starts with a name that could spell any magic, and
/// formats whose magic lies further in last.
///
/// The sets follow. A file that one of them claims is hidden from the later ones, so those that a
/// descriptor drives come first.
pub static FORMATS: &[&Format] = &[
    &Format::file("tar", Role::Package, tar::probe, tar::open),
    &SPARSE,
    &ZIP,
    &Format::file("dt-table", Role::DeviceTrees, dt_table::probe, dt_table::open),
    &Format::file("dtb-list", Role::DeviceTrees, fdt::probe, dtb_list::open),
    &Format::file("qcdt", Role::DeviceTrees, qcdt::probe, qcdt::open),
    &Format::file(
        "vendor-dt-table",
        Role::DeviceTrees,
        dtb_list::probe_vendor_table,
        dtb_list::open,
    ),
    &Format::file("payload", Role::Payload, payload::probe, payload::open),
    &Format::file("boot", Role::Boot, android::probe, android::open),
    &Format::file("vendor-boot", Role::Boot, android::vendor::probe, android::vendor::open),
    &Format::file("vbmeta", Role::Metadata, avb::probe, avb::open),
    &Format::file("cpio", Role::Files, cpio::probe, cpio::open),
    &Format::file("ssss", Role::Encoding, signing::probe_ssss, signing::open_ssss),
    &Format::file("bfbf", Role::Encoding, signing::probe_bfbf, signing::open_bfbf),
    &Format::file("moto", Role::Encoding, signing::probe_moto, signing::open_moto),
    &compression!("gzip", Codec::Gzip),
    &compression!("xz", Codec::Xz),
    &Format::confirmed_file(
        "lz4",
        Role::Compression,
        Codec::may_be_lz4,
        Codec::is_lz4,
        |request| compressed::open(Codec::Lz4, request),
    ),
    &compression!("zstd", Codec::Zstd),
    &compression!("bzip2", Codec::Bzip2),
    &Format::file("super", Role::Super, lp::probe, lp::open),
    &Format::file("erofs", Role::FileSystem, erofs::probe, erofs::open),
    &Format::file("f2fs", Role::FileSystem, f2fs::probe, f2fs::open),
    &Format::file("ext4", Role::FileSystem, ext4::probe, ext4::open),
    &compression!("lzma", Codec::Lzma),
    &Format::set("super-map", super_map::find, super_map::companions),
    &Format::set("block-ota", block_ota::set::find, block_ota::set::companions),
    &SPARSE_SET,
    &Format::set("retrofit-super", lp::retrofit::find, lp::retrofit::companions),
];

/// Whether a file of this name is likely to be a table of partitions. Such a file is opened before
/// a mount detaches, so that its warnings reach the terminal.
pub fn may_be_partition_table(name: &[u8]) -> bool {
    name == b"payload.bin" || name.to_ascii_lowercase().starts_with(b"super")
}
