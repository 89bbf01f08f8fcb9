//! Writes vendors' packages, each with one partition, `system`, that holds the given bytes.

use md5::Digest;

use super::{
    build::{be32, le32},
    filter, padded,
    payload::sha256,
};

/// `size` zeros, with each field written at its offset.
pub fn record(size: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; size];
    for (offset, field) in fields {
        bytes[*offset..][..field.len()].copy_from_slice(field);
    }
    bytes
}

fn word(value: usize) -> [u8; 4] {
    (value as u32).to_le_bytes()
}

pub fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A reflected CRC-16, a bit at a time.
fn crc16(polynomial: u16, start: u16, bytes: &[u8]) -> u16 {
    let shift = |crc: u16, _| if crc & 1 == 1 { crc >> 1 ^ polynomial } else { crc >> 1 };
    bytes.iter().fold(start, |crc, &byte| (0..8).fold(crc ^ u16::from(byte), shift))
}

/// `bytes`, followed by Rockchip's CRC of them.
fn with_rockchip_crc(bytes: &[u8]) -> Vec<u8> {
    let shift = |crc: u32, _| if crc >> 31 == 1 { crc << 1 ^ 0x04c1_0db7 } else { crc << 1 };
    let crc = bytes.iter().fold(0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte) << 24, shift));
    [bytes, &crc.to_le_bytes()].concat()
}

pub fn mediatek(name: &str, data: &[u8]) -> Vec<u8> {
    let header =
        record(512, &[(0, b"\x88\x16\x88\x58"), (4, &word(data.len())), (8, name.as_bytes())]);
    padded([&header, data].concat(), 16)
}

pub fn dhtb(data: &[u8]) -> Vec<u8> {
    let header = record(512, &[(0, b"DHTB\x01"), (8, &sha256(data)), (48, &word(data.len()))]);
    [&header, data].concat()
}

pub fn krnl(data: &[u8]) -> Vec<u8> {
    [&b"KRNL"[..], &word(data.len()), &with_rockchip_crc(data)].concat()
}

pub fn pxa_boot(kernel: &[u8], dt: &[u8]) -> Vec<u8> {
    let layout = le32(&[dt.len() as u32, 0x0200_0000, 0x1000_0100, 2048]);
    let header = record(2048, &[(0, b"ANDROID!"), (8, &word(kernel.len())), (32, &layout)]);
    [header, padded(kernel.to_vec(), 2048), dt.to_vec()].concat()
}

pub fn bootldr(data: &[u8]) -> Vec<u8> {
    let fields =
        [(0, &b"BOOTLDR!"[..]), (8, &le32(&[1, 512])), (20, b"system"), (84, &word(data.len()))];
    [&record(512, &fields), data].concat()
}

pub fn meta(data: &[u8]) -> Vec<u8> {
    let place = le32(&[512, data.len() as u32]);
    let fields =
        [(0, &b"\x3c\xd6\x1a\xce\x01"[..]), (72, &[76, 0, 160, 0]), (76, b"system"), (148, &place)];
    [&record(512, &fields), data].concat()
}

pub fn fbpk1(data: &[u8]) -> Vec<u8> {
    let header = record(84, &[(0, b"FBPK\x01"), (76, &[1])]);
    let entry = record(56, &[(0, &[1]), (4, b"system"), (40, &word(data.len()))]);
    [&header, &entry, data].concat()
}

pub fn fbpk2(data: &[u8]) -> Vec<u8> {
    let header = record(112, &[(0, b"FBPK\x02"), (8, &le32(&[112, 104])), (104, &[1])]);
    let entry =
        record(104, &[(0, &[1]), (4, b"system"), (80, &word(216)), (88, &word(data.len()))]);
    [&header, &entry, data].concat()
}

pub fn star(data: &[u8]) -> Vec<u8> {
    let member = |name: &str, data: &[u8]| {
        let header = record(256, &[(0, name.as_bytes()), (248, &word(data.len()))]);
        [header, padded(data.to_vec(), 4096)].concat()
    };
    let recipe = br#"<recipe><flash partition="system" filename="firmware.mbn"/></recipe>"#;
    let start = record(256, &[(0, b"SINGLE_N_LONELY")]);
    [
        start,
        member("a.default.xml", recipe),
        member("firmware.mbn", data),
        member("LONELY_N_SINGLE", b""),
    ]
    .concat()
}

pub fn update_app(entries: &[(&str, &[u8])]) -> Vec<u8> {
    let crc = |bytes: &[u8]| (!crc16(0x8408, 0xffff, bytes)).to_le_bytes();
    let mut file = vec![0; 92];
    for (name, data) in entries {
        let crcs: Vec<_> = data.chunks(4096).flat_map(crc).collect();
        let fields = [
            (0, &b"\x55\xaa\x5a\xa5"[..]),
            (4, &word(98 + crcs.len())),
            (24, &word(data.len())),
            (60, name.as_bytes()),
            (94, &word(4096)),
        ];
        let mut header = record(98, &fields);
        let header_crc = crc(&header);
        header[92..94].copy_from_slice(&header_crc);
        file = padded([&file, &header, &crcs, *data].concat(), 4);
    }
    file
}

pub fn pac(data: &[u8]) -> Vec<u8> {
    let xml = utf16(r#"<Scheme><File><ID>Main</ID><Block id="system"/></File></Scheme>"#);
    let entry = |id: &str, kind: u8, offset: usize, len: usize| {
        record(
            2580,
            &[
                (4, &utf16(id)),
                (516, &utf16("a.bin")),
                (1540, &word(len)),
                (1544, &[kind]),
                (1552, &word(offset)),
            ],
        )
    };
    let start = 2124 + 2 * 2580;
    let body = [
        &entry("", 2, start, xml.len()),
        &entry("MAIN", 1, start + xml.len(), data.len()),
        &xml,
        data,
    ]
    .concat();
    let fields = [
        (0, &utf16("BP_R2.0.1")[..]),
        (48, &word(2124 + body.len())),
        (1076, &le32(&[2, 2124])),
        (2116, &word(0xfffa_fffa)),
    ];
    let header = record(2120, &fields);
    let crcs = [&header, &body].map(|bytes| crc16(0xa001, 0, bytes).to_le_bytes());
    [header, crcs.concat(), body].concat()
}

/// One raw LZ4 block, cut out of the legacy format.
pub fn lz4_block(data: &[u8]) -> Vec<u8> {
    filter("lz4 -ql", data)[8..].to_vec()
}

/// A `.sin` of version 3, whose first half is stored and whose second is compressed.
pub fn sin(data: &[u8]) -> Vec<u8> {
    let (stored, rest) = data.split_at(data.len() / 2);
    let block = lz4_block(rest);
    let [half, rest_len, block_len] = [stored.len(), rest.len(), block.len()].map(|len| len as u32);
    let map = [
        record(24, &[(0, b"GPTP"), (4, &be32(&[24]))]),
        record(68, &[(0, b"ADDR"), (4, &be32(&[68, 0, 0, 0, half]))]),
        record(84, &[(0, b"LZ4A"), (4, &be32(&[84, 0, half, 0, rest_len, 0, block_len, 0, half]))]),
    ]
    .concat();
    let header = record(64, &[(0, b"\x03SIN"), (4, &be32(&[64]))]);
    [&header[..], b"MMCF", &be32(&[map.len() as u32]), &map, stored, &block].concat()
}

/// The template of a GPT whose one partition, `system`, has `sectors` from sector 40 on.
pub fn gpt_template(sector_size: usize, sectors: usize) -> Vec<u8> {
    let header =
        [(0, &b"EFI PART"[..]), (12, &[92]), (24, &[1]), (72, &[2]), (80, &le32(&[1, 128]))];
    let entry = [(0, &[1][..]), (32, &word(40)), (40, &word(39 + sectors)), (56, &utf16("system"))];
    [&[][..], &header, &entry].map(|fields| record(sector_size, fields)).concat()
}

/// A `.dz` for a disk with sectors of 4096 bytes.
pub fn dz(data: &[u8]) -> Vec<u8> {
    let chunk = |name: &str, sector: usize, data: &[u8]| {
        let stored = filter("zstd -q", data);
        let fields = [
            (0, &word(0x7895_1230)[..]),
            (4, name.as_bytes()),
            (100, &word(data.len())),
            (104, &word(stored.len())),
            (108, &md5::Md5::digest(data)),
            (124, &word(sector)),
        ];
        [record(512, &fields), stored]
    };
    let table = chunk("PrimaryGPT", 0, &gpt_template(4096, data.len() / 4096));
    let second = chunk("system", 41, &data[4096..]);
    let first = chunk("system", 40, &data[..4096]);
    let headers_md5 = md5::Md5::digest([&table[0][..], &second[0], &first[0]].concat());
    let header = record(512, &[(0, &le32(&[0x7418_9632, 2, 1])), (192, &[3]), (196, &headers_md5)]);
    [header, table.concat(), second.concat(), first.concat()].concat()
}

pub fn kdz(data: &[u8]) -> Vec<u8> {
    let dz = dz(data);
    let fields =
        [(0, &b"\x28\x05\0\0\x34\x31\x25\x80a.dz"[..]), (264, &word(dz.len())), (272, &word(1320))];
    [record(1320, &fields), dz].concat()
}

pub fn tot(data: &[u8]) -> Vec<u8> {
    let sectors = data.len() / 512;
    let records = le32(&[0, 0, 3, 0, 40, 3, sectors as u32, 0, u32::MAX]);
    let fields = [(0, &b"\x44\xdd\x55\xaa"[..]), (0x2000, b"\x33\xec\x55\xaa"), (0x2010, &records)];
    [&record(0x10_0000, &fields), &gpt_template(512, sectors), data].concat()
}

pub fn amlogic(data: &[u8]) -> Vec<u8> {
    let digest = format!("sha1sum {}", hex(&sha1::Sha1::digest(data)));
    let item = |kind: &str, offset: usize, len: usize| {
        record(
            128,
            &[(16, &word(offset)), (24, &word(len)), (32, kind.as_bytes()), (64, b"system")],
        )
    };
    let header =
        record(60, &[(0, &le32(&[1, 0x27b5_1956])), (8, &word(368 + data.len())), (20, &[2])]);
    let covered = [
        &header,
        &item("PARTITION", 368, data.len()),
        &item("VERIFY", 320, 48),
        digest.as_bytes(),
        data,
    ]
    .concat();
    [le32(&[!crc32fast::hash(&covered)]), covered].concat()
}

pub fn amlogic_dtb(tree: &[u8]) -> Vec<u8> {
    let fields =
        [(0, &b"AML_"[..]), (4, &le32(&[1, 1])), (12, b" lxg212p  g1"), (24, &le32(&[2048, 2048]))];
    padded([&record(2048, &fields), tree].concat(), 2048)
}

/// An `RKAF` archive whose packer has left an `H` in the garbage after the path.
pub fn rkaf(data: &[u8]) -> Vec<u8> {
    let item = record(
        112,
        &[
            (0, b"system"),
            (32, b"Image/a.img"),
            (82, b"Hxyzw"),
            (96, &word(2048)),
            (108, &word(data.len())),
        ],
    );
    let header =
        record(2048, &[(0, b"RKAF"), (4, &word(2048 + data.len())), (136, &[1]), (140, &item)]);
    with_rockchip_crc(&[&header, data].concat())
}

pub fn rkfw(data: &[u8]) -> Vec<u8> {
    let archive = rkaf(data);
    let header =
        record(110, &[(0, b"RKFW\x66"), (25, &le32(&[102, 8, 110, archive.len() as u32]))]);
    let covered = [header, archive].concat();
    [&covered, hex(&md5::Md5::digest(&covered)).as_bytes()].concat()
}

pub fn rsce(path: &str, data: &[u8]) -> Vec<u8> {
    let header = record(512, &[(0, b"RSCE"), (8, &[1, 1, 1, 0, 1])]);
    let fields = [
        (0, &b"ENTR"[..]),
        (4, path.as_bytes()),
        (224, &sha1::Sha1::digest(data)),
        (256, &le32(&[20, 2, data.len() as u32])),
    ];
    [&header, &record(512, &fields), data].concat()
}

/// An Allwinner image of version 0x300, in which `data` is said to lie `gap` bytes further on.
pub fn imagewty(data: &[u8], gap: u64) -> Vec<u8> {
    let list = b"[partition]\r\n  name = system ; the root\r\n  downloadfile = \"rootfs.fex\"\r\n";
    let item = |name: &str, offset: u64, len: usize| {
        record(1024, &[(36, name.as_bytes()), (300, &word(len)), (308, &offset.to_le_bytes())])
    };
    let header = record(1024, &[(0, b"IMAGEWTY\0\x03"), (56, &le32(&[1024, 2, 1024]))]);
    let items =
        [item("sys_partition.fex", 3072, list.len()), item("rootfs.fex", 4096 + gap, data.len())];
    [&header, &items.concat(), &padded(list.to_vec(), 1024), data].concat()
}

/// Each package with the name of its format. `data` is a multiple of 4096 bytes, and at least 8192.
pub fn packages(data: &[u8]) -> Vec<(&'static str, Vec<u8>)> {
    vec![
        ("bootldr", bootldr(data)),
        ("meta", meta(data)),
        ("fbpk", fbpk1(data)),
        ("fbpk", fbpk2(data)),
        ("star", star(data)),
        ("update-app", update_app(&[("CURVER", b"1"), ("SYSTEM", data)])),
        ("pac", pac(data)),
        ("kdz", kdz(data)),
        ("dz", dz(data)),
        ("tot", tot(data)),
        ("amlogic", amlogic(data)),
        ("rkaf", rkaf(data)),
        ("rkfw", rkfw(data)),
        ("imagewty", imagewty(data, 0)),
    ]
}

/// A QFIL list of entries for the label `system`: a file, its first sector and its number of sectors.
pub fn rawprogram(entries: &[(&str, usize, usize)]) -> String {
    let program = |(file, start, sectors): &(&str, usize, usize)| {
        format!(
            "<program SECTOR_SIZE_IN_BYTES='512' label='system' filename='{file}'\n \
             physical_partition_number='0' start_sector='{start}' num_partition_sectors='{sectors}'/>\n"
        )
    };
    format!(
        "\n<?xml version='1.0' ?>\n<data>\n{}</data>\n",
        entries.iter().map(program).collect::<String>()
    )
}

pub fn super_def(path: &str) -> String {
    format!(
        r#"{{"partitions": [{{"name": "system_a", "path": "{path}"}}, {{"name": "system_b"}}]}}"#
    )
}
