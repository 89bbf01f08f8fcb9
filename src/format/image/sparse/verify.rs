//! The CRC chunks and the header checksum of a sparse file.
//!
//! libsparse's reader hashes the whole expanded image. Its writer hashes one block of each fill
//! and nothing of a don't-care run. Files of both kinds exist, so either value passes.

use crc32fast::Hasher;

use super::chunks::{Body, Chunks, Header};
use crate::{
    error::Result,
    format::check::Verdict,
    source::{Slicing, Src},
};

/// The running CRC by the reader's rule, and by the writer's.
#[derive(Default)]
struct Crcs([Hasher; 2]);

/// Appends `len` bytes of `pattern` by doubling, so that a terabyte of holes takes no time.
fn repeat(crc: &mut Hasher, pattern: [u8; 4], len: u64) {
    let mut run = Hasher::new();
    let mut words = len / 4;
    run.update(&pattern);
    while words > 0 {
        if words & 1 != 0 {
            crc.combine(&run);
        }
        words >>= 1;
        if words > 0 {
            run.combine(&run.clone());
        }
    }
}

impl Crcs {
    fn judge(&self, what: &str, declared: u32) -> Verdict {
        let [reader, writer] = self.0.clone().map(Hasher::finalize);
        let rule = match (reader == declared, writer == declared) {
            (true, true) => "both libsparse's reader and its writer",
            (true, false) => "libsparse's reader (the whole expanded image)",
            (false, true) => "libsparse's writer (one block of each fill, no don't-care)",
            (false, false) => {
                return Verdict::Failed(format!(
                    "{what} is {declared:08x}, but the data gives {reader:08x} by libsparse's \
                     reader and {writer:08x} by its writer"
                ));
            }
        };
        Verdict::Passed(format!("CRC-32 {declared:08x}, as computed by {rule}"))
    }
}

/// The verdicts on the CRC chunks and on the header checksum. A file with neither is not read.
pub fn check(source: &Src, header: Header, has_crc_chunks: bool) -> Result<[Verdict; 2]> {
    let mut verdicts = [
        Verdict::NotChecked("the file has no CRC chunk".into()),
        Verdict::NotChecked("the header has no checksum".into()),
    ];
    if !has_crc_chunks && header.checksum == 0 {
        return Ok(verdicts);
    }
    let mut chunks = Chunks::new(source, header, false);
    let mut crcs = Crcs::default();
    while let Some(chunk) = chunks.next()? {
        let [reader, writer] = &mut crcs.0;
        match chunk.body {
            Body::Raw(offset) => {
                source.slice("sparse", offset, chunk.len).scan(|bytes| {
                    reader.update(bytes);
                    writer.update(bytes);
                    Ok(())
                })?;
            }
            Body::Fill(pattern) => {
                repeat(reader, pattern, chunk.len);
                repeat(writer, pattern, header.block_size.into());
            }
            Body::Lz4 { .. } => bail!(Unsupported, "how a CRC counts an LZ4 chunk is not known"),
            Body::DontCare => repeat(reader, [0; 4], chunk.len),
            Body::Crc(_) if matches!(verdicts[0], Verdict::Failed(_)) => {}
            Body::Crc(declared) => {
                let what = format!("the CRC chunk that ends at byte {:#x}", chunks.position);
                verdicts[0] = crcs.judge(&what, declared);
            }
        }
    }
    if header.checksum != 0 {
        repeat(&mut crcs.0[0], [0; 4], header.len() - chunks.image_offset);
        verdicts[1] = crcs.judge("the header checksum", header.checksum);
    }
    Ok(verdicts)
}
