//! What `info` and `verify` say of one sparse file.

use std::sync::Arc;

use serde::Serialize;

use super::{
    Sparse,
    index::{Counts, Indexed},
    verify,
};
use crate::{
    error::Result,
    format::{
        Details, Report,
        check::{Check, Verdict, Verifier},
        details,
        image::completeness::GapChecked,
    },
    source::Memo,
};

pub(super) struct SparseReport {
    pub file: Arc<Sparse>,
    pub image: Arc<GapChecked>,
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
    /// Those of all the pieces together.
    chunks: Counts,
    trailing_bytes: u64,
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
        Ok([0, 1].map(|kind| {
            let verdicts = all.iter().map(|piece| &piece[kind]);
            let worst = verdicts.min_by_key(|verdict| match verdict {
                Verdict::Failed(_) => 0,
                Verdict::Passed(_) => 1,
                Verdict::NotChecked(_) => 2,
            });
            worst.unwrap_or(&all[0][kind]).clone()
        }))
    }
}

impl Report for SparseReport {
    fn info(&self) -> Result<Details> {
        let pieces = &self.file.whole()?.pieces;
        let header = self.file.first.header;
        let mut chunks = Counts::default();
        for (_, Indexed { counts, .. }) in pieces {
            chunks.total += counts.total;
            chunks.raw += counts.raw;
            chunks.fill += counts.fill;
            chunks.dont_care += counts.dont_care;
            chunks.crc += counts.crc;
            chunks.lz4 += counts.lz4;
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
        // One pass over the file gives both verdicts.
        let both = Arc::new(Memo::default());
        let mut checks = Vec::new();
        for (index, name) in ["sparse-crc", "sparse-checksum"].into_iter().enumerate() {
            let (sparse, both) = (self.file.clone(), both.clone());
            checks.push(Check::new(name, "", bytes / 2, move || {
                Ok(both.get(|| sparse.verdicts())?[index].clone())
            }));
        }
        checks
    }

    /// Most sparse files are whole images, so one alone is reported on only if it is not.
    fn image_checks(self: Arc<Self>) -> Vec<Check> {
        vec![Check { only_if_failed: true, ..self.image.clone().check() }]
    }

    fn warnings(&self) -> Vec<String> {
        let Some(whole) = self.file.whole.ready() else { return Vec::new() };
        let mut warnings = Vec::new();
        for (header, summary) in &whole.pieces {
            if let Some(damage) = &summary.damage {
                warnings.push(format!("{damage}; the rest of the image gives EIO"));
            } else if summary.image_end < header.len() {
                warnings.push(format!(
                    "the chunks cover {} of the image's {} blocks; the rest counts as don't-care",
                    summary.image_end / u64::from(header.block_size),
                    header.blocks
                ));
            }
        }
        warnings
    }
}
