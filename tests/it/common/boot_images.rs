//! Writes boot images and Qualcomm's tables of device trees.

use super::{
    build::{dtb, le32},
    padded,
};

/// The sections one after another, each padded to whole pages.
pub fn pages(page: usize, sections: &[&[u8]]) -> Vec<u8> {
    sections.iter().flat_map(|section| padded(section.to_vec(), page)).collect()
}

pub fn boot_v4(ramdisk: &[u8], signature: &[u8]) -> Vec<u8> {
    let header = [
        &b"ANDROID!"[..],
        &le32(&[0, ramdisk.len() as u32, 0, 1584, 0, 0, 0, 0, 4]),
        &[0; 1536],
        &le32(&[signature.len() as u32]),
    ];
    pages(4096, &[&header.concat(), ramdisk, signature])
}

pub fn vendor_boot(version: u32) -> Vec<u8> {
    let tree = dtb("A");
    let mut cmdline = b"quiet".to_vec();
    cmdline.resize(2048 + 4 + 16 + 4, 0);
    let header = [
        &b"VNDRBOOT"[..],
        &le32(&[version, 2048, 0, 0, 11]),
        &cmdline,
        &le32(&[tree.len() as u32, 0, 0, 216, 2, 108, 4]),
    ];
    let table = [le32(&[5, 0, 1]), vec![0; 96], le32(&[6, 5, 3]), vec![0; 96]].concat();
    pages(2048, &[&header.concat(), b"firstsecond", &tree, &table, b"a=b\n"])
}

/// A table whose entries have `words` words before the offset and the size, and `extra` after.
pub fn qcdt(version: u32, words: usize, extra: usize) -> Vec<u8> {
    let entry = |offset| [vec![7; words], vec![offset, 2048], vec![9; extra]].concat();
    let table =
        [&b"QCDT"[..], &le32(&[vec![version, 3], entry(2048), entry(4096), entry(2048)].concat())]
            .concat();
    pages(2048, &[&table, &dtb("A"), &dtb("B")])
}
