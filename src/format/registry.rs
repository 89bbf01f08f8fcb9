//! The table of formats. Every probe looks at fixed places in a file's head, so a magic further
//! in cannot mislead it.

use super::{
    Format, Role, Splitter, TextForm,
    boot::{android, avb, kernel},
    device_tree::{appended, dt_table, dtb_list, dts, fdt, qcdt},
    file_system::{erofs, ext4, f2fs, fat},
    flash_lists::{fastboot_info, fastboot_script, flashfile, odin, scatter, scatter_xml},
    image::{compressed, ewf, gpt, lp, mbr, sparse},
    package::{block_ota, cpio, payload, tar, zip},
    plumbing::{
        definition::{Open, Probe},
        set::no_companions,
    },
    vendor::{
        allwinner, amlogic, bootloader, huawei, lg, mediatek, motorola, qfil, rockchip, signing,
        sony, super_def, super_map, unisoc,
    },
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

const DEVICE_TREE_SOURCE: TextForm =
    TextForm { stored_suffix: b".dtb", text_suffix: b".dts", render: dts::render };

/// Every [`Format::text_form`], so that a lookup can tell which file to ask.
pub static TEXT_FORMS: &[TextForm] = &[DEVICE_TREE_SOURCE];

/// A table or list of device trees. An entry is one tree, not a further list.
const fn device_trees(name: &'static str, probe: Probe, open: Open) -> Format {
    static DEVICE_TREE: Format = Format {
        text_form: Some(DEVICE_TREE_SOURCE),
        ..Format::file("device-tree", Role::Files, fdt::probe, fdt::open)
    };
    Format { member_format: Some(&DEVICE_TREE), ..Format::file(name, Role::Sections, probe, open) }
}

/// The set that `--join` makes of the inputs.
pub static JOINED: Format = Format::set("sparse-set", sparse::set::joined, no_companions);

/// A folder of the phone's own view that no partition has.
pub static MOUNT_POINTS: Format = Format::generated("mount-points", Role::Files);

/// The files of a partition that is not stored as an image.
pub static FILE_TREE: Format = Format::generated("file-tree", Role::Files);

pub static SPLITTER: Splitter = Splitter {
    format: Format::generated("sparse-pieces", Role::Files),
    folder_suffix: b".sparse",
    smallest_piece: sparse::split::SMALLEST_PIECE,
    open: sparse::split::open,
};

/// In the order tried: tar first, as it starts with a name that could spell any magic, and
/// formats whose magic lies further in last.
///
/// The flash lists and the sets follow. A file that a set claims is hidden from the later ones, so those that a
/// descriptor drives come first.
pub static FORMATS: &[&Format] = &[
    &Format::file("tar", Role::Package, tar::probe, tar::open),
    &Format::file("sparse", Role::Encoding, sparse::probe, sparse::open).giving_partition(),
    &Format::file("zip", Role::Package, zip::probe, zip::open).with_last_resort(zip::probe_tail),
    &device_trees("dt-table", dt_table::probe, dt_table::open),
    &device_trees("dtb-list", fdt::probe, dtb_list::open),
    &device_trees("qcdt", qcdt::probe, qcdt::open),
    &device_trees("vendor-dt-table", dtb_list::probe_vendor_table, dtb_list::open),
    &Format {
        is_usual_name: |name| name == payload::FILE_NAME.as_bytes(),
        main_file: Some(payload::FILE_NAME),
        ..Format::file("payload", Role::Update, payload::probe, payload::open)
    },
    &Format::file("pxa-boot", Role::Sections, android::pxa::probe, android::pxa::open),
    &Format::file("boot", Role::Sections, android::probe, android::open),
    &Format::file("vendor-boot", Role::Sections, android::vendor::probe, android::vendor::open),
    &Format::file("vbmeta", Role::Metadata, avb::probe, avb::open),
    &Format::file("cpio", Role::Ramdisk, cpio::probe, cpio::open),
    &Format::file("ssss", Role::Encoding, signing::probe_ssss, signing::open_ssss),
    &Format::file("bfbf", Role::Encoding, signing::probe_bfbf, signing::open_bfbf),
    &Format::file("moto", Role::Encoding, signing::probe_moto, signing::open_moto),
    &Format::confirmed_file("ewf", Role::Encoding, ewf::probe, ewf::confirm, ewf::open)
        .giving_partition(),
    &Format::confirmed_file(
        "mtk-chain",
        Role::Sections,
        mediatek::probe,
        mediatek::is_chain,
        mediatek::open_chain,
    )
    .flashed_whole(),
    &Format::file("mtk", Role::Encoding, mediatek::probe, mediatek::open).flashed_whole(),
    &Format::file("bootldr", Role::Package, bootloader::probe_bootldr, bootloader::open_bootldr)
        .flashed_whole(),
    &Format::file("meta", Role::Package, bootloader::probe_meta, bootloader::open_meta)
        .flashed_whole(),
    &Format::file("fbpk", Role::Package, bootloader::probe_fbpk, bootloader::open_fbpk)
        .flashed_whole(),
    &Format::file("star", Role::Package, motorola::probe, motorola::open).flashed_whole(),
    &Format::file("update-app", Role::Package, huawei::probe, huawei::open),
    &Format::file("pac", Role::Package, unisoc::probe_pac, unisoc::open_pac),
    &Format::file("dhtb", Role::Encoding, unisoc::probe_dhtb, unisoc::open_dhtb).flashed_whole(),
    &Format::file("sin", Role::Encoding, sony::probe, sony::open).giving_partition(),
    &Format::file("kdz", Role::Package, lg::kdz::probe, lg::kdz::open),
    &Format::file("dz", Role::Update, lg::dz::probe, lg::dz::open),
    &Format::file("tot", Role::Update, lg::tot::probe, lg::tot::open),
    &device_trees("amlogic-dtb", amlogic::probe_dtb, amlogic::open_dtb),
    &Format::file(
        "rkfw",
        Role::Package,
        rockchip::update::probe_firmware,
        rockchip::update::open_firmware,
    ),
    &Format::file(
        "rkaf",
        Role::Package,
        rockchip::update::probe_archive,
        rockchip::update::open_archive,
    ),
    &Format::file("rsce", Role::Sections, rockchip::resource::probe, rockchip::resource::open)
        .flashed_whole(),
    &Format::file("krnl", Role::Encoding, rockchip::krnl::probe, rockchip::krnl::open)
        .flashed_whole(),
    &Format::file("imagewty", Role::Package, allwinner::probe, allwinner::open),
    &compression!("gzip", Codec::Gzip),
    &compression!("xz", Codec::Xz),
    &Format::confirmed_file(
        "lz4",
        Role::Compression,
        Codec::may_be_lz4,
        |source, _| Codec::is_lz4(source),
        |request| compressed::open(Codec::Lz4, request),
    ),
    &compression!("zstd", Codec::Zstd),
    &compression!("bzip2", Codec::Bzip2),
    &Format::file("amlogic", Role::Package, amlogic::probe_package, amlogic::open_package),
    // As in Linux, a partition table comes before whatever an earlier use has left behind it.
    &Format::confirmed_file("gpt", Role::Disk, gpt::probe_protected, gpt::confirm, gpt::open),
    &Format::confirmed_file("mbr", Role::Disk, mbr::probe, mbr::confirm, mbr::open),
    &Format::file("super", Role::Disk, lp::probe, lp::open).with_usual_name(lp::is_usual_name),
    &Format::file("erofs", Role::FileSystem, erofs::probe, erofs::open),
    &Format::file("f2fs", Role::FileSystem, f2fs::probe, f2fs::open),
    &Format::file("ext4", Role::FileSystem, ext4::probe, ext4::open),
    &compression!("lzma", Codec::Lzma),
    &Format::confirmed_file("fat", Role::FileSystem, fat::probe, fat::confirm, fat::open),
    &Format::confirmed_file("gpt", Role::Disk, gpt::probe_unprotected, gpt::confirm, gpt::open),
    &device_trees("appended-dtb", |_| false, appended::open).appended(appended::has_trees),
    &Format::file("kernel", Role::Sections, |_| false, kernel::open).appended(kernel::is_kernel),
    &Format::flash_list("scatter", scatter::is_list, scatter::parse),
    &Format::flash_list("scatter-xml", scatter_xml::is_list, scatter_xml::parse),
    &Format {
        usual_list_name: flashfile::usual_list_of,
        ..Format::flash_list("flashfile", flashfile::is_list, flashfile::parse)
    },
    &Format::flash_list("fastboot-info", fastboot_info::is_list, fastboot_info::parse),
    &Format::flash_list("fastboot-script", fastboot_script::is_list, fastboot_script::parse),
    &Format::set("super-map", super_map::find, super_map::companions)
        .described_by(super_map::is_map),
    &Format::set("qfil", qfil::find, qfil::companions).described_by(qfil::is_list),
    &Format::set("ewf-set", ewf::set::find, ewf::set::companions),
    &Format::set("super-def", super_def::find, super_def::companions)
        .described_by(super_def::is_definition),
    &Format::set("sin-piece", sony::find, no_companions),
    &Format::set("block-ota", block_ota::set::find, block_ota::set::companions),
    &Format::set("sparse-set", sparse::set::find, sparse::set::companions),
    &Format::set("retrofit-super", lp::retrofit::find, lp::retrofit::companions),
    &Format::set("odin", odin::find, no_companions),
    &Format::footer("avb_footer", avb::describe_footer, avb::verify::checks),
];
