//! A compressed file as a layer.

use std::sync::Arc;

use serde::Serialize;

use crate::{
    codec::Codec,
    error::Result,
    format::{
        Details, Opened, Report, Request,
        check::{Check, Verdict, Verifier},
        details,
    },
    source::Src,
};

pub struct Compressed {
    pub codec: Codec,
    pub stored: Src,
    pub decoded: Src,
}

#[derive(Serialize)]
struct Info {
    decoded_size: u64,
}

pub fn open(codec: Codec, request: &Request) -> Result<Opened> {
    let decoded = codec.open(request.source, &request.env.decoding, request.env.salvage)?;
    let report = Compressed { codec, stored: request.source.clone(), decoded: decoded.clone() };
    Ok(Opened::bytes(decoded, Arc::new(report)))
}

impl Compressed {
    /// Decodes everything, which tests whatever checksums the stream has.
    pub fn check(&self, subject: &str) -> Check {
        let codec = self.codec;
        let stored = self.stored.clone();
        let decoded = self.decoded.clone();
        Check::new("stream-checksum", subject, stored.known_len().unwrap_or(0), move || {
            let name = codec.name();
            let len = decoded.scan(|_| Ok(()))?;
            if !codec.has_checksum(&stored.read_up_to(0, 16)?) {
                return Verdict::not_checked(&format!(
                    "the {name} stream decodes, but has no checksum"
                ));
            }
            Ok(Verdict::Passed(format!("the {name} checksums hold over {len} bytes")))
        })
    }
}

impl Report for Compressed {
    fn info(&self) -> Result<Details> {
        details(&Info { decoded_size: self.decoded.len()? })
    }

    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        vec![self.check("")]
    }
}
