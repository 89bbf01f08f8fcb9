//! A compressed file as a layer.

use std::sync::Arc;

use serde_json::{Value, json};

use super::{Opened, Report, Request};
use crate::{codec::Codec, error::Result, source::Src};

struct Compressed {
    decoded: Src,
}

pub fn open(codec: Codec, request: &Request) -> Result<Opened> {
    let decoded = codec.open(request.source, &request.env.decoding, request.env.salvage)?;
    Ok(Opened::bytes(decoded.clone(), Arc::new(Compressed { decoded })))
}

impl Report for Compressed {
    fn info(&self) -> Result<Value> {
        Ok(json!({ "decoded_size": self.decoded.len()? }))
    }
}
