//! What `info` and `verify` say of one sparse file.

use std::sync::Arc;

use serde::Serialize;

use super::{Sparse, chunks::Header, index::Summary, verify};
use crate::{
    error::Result,
    format::{
        Details, Report,
        check::{Check, Verdict, Verifier},
        details,
        image::completeness::Guarded,
    },
    source::Memo,
};

pub(super) struct SparseReport {
    pub file: Arc<Sparse>,
    pub image: Arc<Guarded>,
}

#[derive(Serialize)]
struct Info {
    version: String,
    header_size: u16,
    chunk_header_size: u16,
    block_size: u32,
    blocks: u32,
    image_size: u64,
    checksum: u32,
    pieces: usize,
    chunks: ChunksInfo,
    trailing_bytes: u64,
}

/// The number of chunks in all the pieces of the file.
#[derive(Default, Serialize)]
struct ChunksInfo {
    total: u64,
    raw: u64,
    fill: u64,
    dont_care: u64,
    crc: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    lz4: Option<u64>,
}

impl Sparse {
    /// The verdicts on the CRC chunks and on the header checksum. Each is the worst among the
    /// pieces.
    fn verdicts(&self) -> Result<[Verdict; 2]> {
        let mut all = Vec::new();
        for (header, summary) in &self.whole()?.pieces {
            summary.damage.clone().map_or(Ok(()), Err)?;
            all.push(verify::check(&self.source, *header, summary.counts.crc > 0)?);
        }
        let rank = |verdict: &&Verdict| match verdict {
            Verdict::Failed(_) => 0,
            Verdict::Passed(_) => 1,
            Verdict::NotChecked(_) => 2,
        };
        Ok([0, 1].map(|kind| {
            all.iter().map(|piece| &piece[kind]).min_by_key(rank).unwrap_or(&all[0][kind]).clone()
        }))
    }
}

impl Report for SparseReport {
    fn info(&self) -> Result<Details> {
        let pieces = &self.file.whole()?.pieces;
        let header = self.file.first.header;
        let mut chunks = ChunksInfo::default();
        for (_, Summary { counts, .. }) in pieces {
            chunks.total += counts.raw + counts.lz4 + counts.fill + counts.dont_care + counts.crc;
            chunks.raw += counts.raw;
            chunks.fill += counts.fill;
            chunks.dont_care += counts.dont_care;
            chunks.crc += counts.crc;
            if counts.lz4 > 0 {
                *chunks.lz4.get_or_insert(0) += counts.lz4;
            }
        }
        let stored_end = pieces.last().map_or(0, |piece| piece.1.stored_end);
        details(&Info {
            version: format!("1.{}", header.minor_version),
            header_size: header.header_size,
            chunk_header_size: header.chunk_header_size,
            block_size: header.block_size,
            blocks: header.blocks,
            image_size: header.len(),
            checksum: header.checksum,
            pieces: pieces.len(),
            chunks,
            trailing_bytes: self.file.source.len()?.saturating_sub(stored_end),
        })
    }

    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        let bytes = self.file.source.known_len().unwrap_or(0);
        let both = Arc::new(Memo::default());
        let check = |(index, name): (usize, &'static str)| {
            let sparse = self.file.clone();
            let both = both.clone();
            Check::new(name, "", bytes / 2, move || {
                both.get(|| sparse.verdicts()).map(|verdicts| verdicts[index].clone())
            })
        };
        ["sparse-crc", "sparse-checksum"].into_iter().enumerate().map(check).collect()
    }

    /// Most sparse files are whole images, so one alone is reported on only if it is not.
    fn image_checks(self: Arc<Self>) -> Vec<Check> {
        vec![Check { only_if_failed: true, ..self.image.clone().check() }]
    }

    fn warnings(&self) -> Vec<String> {
        let pieces = self.file.whole.ready().map_or(&[][..], |whole| &whole.pieces);
        let warning = |(header, summary): &(Header, Summary)| match &summary.damage {
            Some(damage) => Some(format!("{damage}; the rest of the image gives EIO")),
            None if summary.image_end < header.len() => Some(format!(
                "the chunks cover {} of the image's {} blocks; the rest counts as don't-care",
                summary.image_end / u64::from(header.block_size),
                header.blocks
            )),
            None => None,
        };
        pieces.iter().filter_map(warning).collect()
    }
}
