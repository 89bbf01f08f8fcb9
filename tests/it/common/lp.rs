//! Writes the metadata of super images.

use super::{build::le32, payload::sha256};

/// Where partition data may start.
pub const DATA: usize = 32768;
pub const SLOT_SIZE: usize = 4096;

/// Offset in bytes, length in bytes and block device. With no offset, it reads as zeros.
pub type Extent = (Option<usize>, usize, u32);

fn name_field(text: &str) -> Vec<u8> {
    [text.as_bytes(), &[0; 36][text.len()..]].concat()
}

fn sealed(mut record: Vec<u8>, at: usize) -> Vec<u8> {
    let digest = sha256(&record);
    record[at..at + 32].copy_from_slice(&digest);
    record
}

fn whole_block(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize(4096, 0);
    bytes
}

pub fn geometry() -> Vec<u8> {
    whole_block(sealed(
        [le32(&[0x616c_4467, 52]), vec![0; 32], le32(&[SLOT_SIZE as u32, 2, 4096])].concat(),
        8,
    ))
}

/// One slot, with `(name, attributes, extents)` for each partition.
pub fn slot(partitions: &[(&str, u32, &[Extent])], devices: &[&str]) -> Vec<u8> {
    slot_on(partitions, &devices.iter().map(|&name| (name, 1 << 30)).collect::<Vec<_>>())
}

/// The same, with the size of each block device.
pub fn slot_on(partitions: &[(&str, u32, &[Extent])], devices: &[(&str, usize)]) -> Vec<u8> {
    let mut entries = Vec::new();
    let mut extents = Vec::new();
    for (text, attributes, own) in partitions {
        entries.push(
            [name_field(text), le32(&[*attributes, extents.len() as u32, own.len() as u32, 0])]
                .concat(),
        );
        let encode = |&(offset, len, device): &Extent| {
            le32(&[
                len as u32 / 512,
                0,
                offset.is_none().into(),
                offset.unwrap_or(0) as u32 / 512,
                0,
                device,
            ])
        };
        extents.extend(own.iter().map(encode));
    }
    let groups = vec![[name_field("default"), vec![0; 12]].concat()];
    let devices = devices
        .iter()
        .map(|&(text, size)| {
            [le32(&[DATA as u32 / 512, 0, 0, 0, size as u32, 0]), name_field(text), vec![0; 4]]
                .concat()
        })
        .collect();
    let mut descriptors = Vec::new();
    let mut tables = Vec::new();
    for (rows, size) in [(entries, 52), (extents, 24), (groups, 48), (devices, 64)] {
        descriptors.extend(le32(&[tables.len() as u32, rows.len() as u32, size]));
        tables.extend(rows.concat());
    }
    let header = [
        le32(&[0x414c_5030, 10 | 1 << 16, 128]),
        vec![0; 32],
        le32(&[tables.len() as u32]),
        sha256(&tables),
        descriptors,
    ];
    whole_block([sealed(header.concat(), 12), tables].concat())
}

/// A super image with `data` at [`DATA`].
pub fn image(slots: [&[u8]; 2], data: &[u8]) -> Vec<u8> {
    [
        &[0; 4096],
        &geometry()[..],
        &geometry(),
        slots[0],
        slots[1],
        slots[0],
        slots[1],
        &[0; 4096],
        data,
    ]
    .concat()
}

/// A super image of one partition.
pub fn simple(name: &str, data: &[u8]) -> Vec<u8> {
    let slot = slot(&[(name, 0, &[(Some(DATA), data.len(), 0)])], &["super"]);
    image([&slot, &slot], data)
}
