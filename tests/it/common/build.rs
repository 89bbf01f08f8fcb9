//! Writes inputs by hand, for shapes that no common tool makes.

use super::filter;

pub fn le32(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

pub fn be32(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

#[derive(Clone, Debug)]
pub enum Chunk {
    Raw(Vec<u8>),
    Fill(u32, [u8; 4]),
    Skip(u32),
    Crc(u32),
}

/// A sparse image whose headers are `extra` bytes longer than usual.
pub fn sparse_with(block_size: u32, extra: u32, chunks: &[Chunk]) -> Vec<u8> {
    let mut body = Vec::new();
    let mut total = 0;
    for chunk in chunks {
        let (kind, blocks, data) = match chunk {
            Chunk::Raw(data) => (0xcac1, data.len() as u32 / block_size, data.clone()),
            Chunk::Fill(blocks, pattern) => (0xcac2, *blocks, pattern.to_vec()),
            Chunk::Skip(blocks) => (0xcac3, *blocks, Vec::new()),
            Chunk::Crc(crc) => (0xcac4, 0, le32(&[*crc])),
        };
        body.extend(
            [
                le32(&[kind, blocks, 12 + extra + data.len() as u32]),
                vec![0xee; extra as usize],
                data,
            ]
            .concat(),
        );
        total += blocks;
    }
    let header = le32(&[
        0xed26_ff3a,
        1,
        (28 + extra) | (12 + extra) << 16,
        block_size,
        total,
        chunks.len() as u32,
        0,
    ]);
    [header, vec![0xee; extra as usize], body].concat()
}

pub fn sparse(chunks: &[Chunk]) -> Vec<u8> {
    sparse_with(4096, 0, chunks)
}

/// The plain model of a sparse image.
pub fn expand(block_size: u32, chunks: &[Chunk], hole_fill: u8) -> Vec<u8> {
    let bytes = |chunk: &Chunk| match chunk {
        Chunk::Raw(data) => data.clone(),
        Chunk::Fill(blocks, pattern) => pattern.repeat((blocks * block_size / 4) as usize),
        Chunk::Skip(blocks) => vec![hole_fill; (blocks * block_size) as usize],
        Chunk::Crc(_) => Vec::new(),
    };
    chunks.iter().flat_map(bytes).collect()
}

/// `image` cut into `count` sparse pieces, as fastboot sends it.
pub fn pieces(image: &[u8], count: usize) -> Vec<Vec<u8>> {
    let share = image.len() / count / 4096;
    let blocks = image.len() / 4096;
    let piece = |(index, data): (usize, &[u8])| {
        let after = blocks - index * share - data.len() / 4096;
        let chunks = [
            Chunk::Skip((index * share) as u32),
            Chunk::Raw(data.to_vec()),
            Chunk::Skip(after as u32),
        ];
        sparse(
            &chunks
                .into_iter()
                .filter(|chunk| !matches!(chunk, Chunk::Skip(0)))
                .collect::<Vec<_>>(),
        )
    };
    image.chunks(share * 4096).enumerate().map(piece).collect()
}

pub fn dtb(model: &str) -> Vec<u8> {
    let source = format!(
        "/dts-v1/; / {{ model = \"{model}\"; compatible = \"example,board\", \"example,soc\"; \
         cpus {{ cpu@0 {{ reg = <0>; enable; }}; }}; }};"
    );
    filter("dtc -q -O dtb", source.as_bytes())
}

/// A DT table of `(blob, word at offset 16)`. Entry `n` has id `0x100 + n` and rev `n`.
pub fn dt_table(version: u32, entries: &[(Vec<u8>, u32)]) -> Vec<u8> {
    let entry_size = if version == 2 { 64 } else { 32 };
    let start = 32 + entry_size * entries.len();
    let mut table = Vec::new();
    let mut blobs = Vec::new();
    for (index, (blob, word)) in (0..).zip(entries) {
        let offset =
            blobs.windows(blob.len()).position(|other| other == blob).unwrap_or_else(|| {
                blobs.extend(blob);
                blobs.len() - blob.len()
            });
        table.extend(be32(&[
            blob.len() as u32,
            (start + offset) as u32,
            0x100 + index,
            index,
            *word,
            7,
        ]));
        table.resize(table.len().next_multiple_of(entry_size), 0);
    }
    let header = [
        0xd7b7_ab1e,
        (start + blobs.len()) as u32,
        32,
        entry_size as u32,
        entries.len() as u32,
        32,
        2048,
        version,
    ];
    [be32(&header), table, blobs].concat()
}

pub const STORED: u16 = 0;
pub const DEFLATED: u16 = 8;

/// A zip of `(name, method, contents)`, marked as made on DOS.
pub fn zip<N: AsRef<[u8]>>(members: &[(N, u16, &[u8])]) -> Vec<u8> {
    let mut body = Vec::new();
    let mut directory = Vec::new();
    for (name, method, data) in members {
        let name = name.as_ref();
        let method = u32::from(*method);
        let stored = match method {
            8 => {
                let gzip = filter("gzip -1n", data);
                gzip[10..gzip.len() - 8].to_vec()
            }
            12 => filter("bzip2", data),
            93 => filter("zstd -q", data),
            95 => filter("xz -0", data),
            _ => data.to_vec(),
        };
        let common = le32(&[
            method << 16,
            0x5021_6000,
            crc32fast::hash(data),
            stored.len() as u32,
            data.len() as u32,
            name.len() as u32,
        ]);
        directory.extend(
            [b"PK\x01\x02\x14\0\x14\0", &common[..], &[0; 10], &le32(&[body.len() as u32]), name]
                .concat(),
        );
        body.extend([b"PK\x03\x04\x14\0", &common[..], name, &stored].concat());
    }
    let count = members.len() as u32 & 0xffff;
    let end =
        le32(&[0x0605_4b50, 0, count | count << 16, directory.len() as u32, body.len() as u32]);
    [body, directory, end, vec![0; 2]].concat()
}
