//! Just enough protobuf to read a payload manifest or a patch header in place.
//!
//! A generated decoder would hold every operation as a struct of several hundred bytes, and turn
//! an unknown operation type into REPLACE.

use crate::{error::Result, source::varint};

#[derive(Clone, Copy)]
pub enum Field<'a> {
    Number(u64),
    Bytes(&'a [u8]),
}

/// The numbered fields of one message.
pub fn fields(mut message: &[u8]) -> impl Iterator<Item = Result<(u64, Field<'_>)>> {
    std::iter::from_fn(move || {
        if message.is_empty() {
            return None;
        }
        let field = next_field(&mut message);
        message = if field.is_some() { message } else { &[] };
        Some(field.ok_or_else(|| error!(Damaged, "a protobuf field is malformed")))
    })
}

fn next_field<'a>(message: &mut &'a [u8]) -> Option<(u64, Field<'a>)> {
    let key = varint(message).filter(|key| key >> 3 != 0)?;
    let fixed = |bytes: &[u8]| {
        Field::Number(bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    };
    let field = match key & 7 {
        0 => Field::Number(varint(message)?),
        1 => fixed(message.split_off(..8)?),
        2 => {
            let len = usize::try_from(varint(message)?).ok()?;
            Field::Bytes(message.split_off(..len)?)
        }
        5 => fixed(message.split_off(..4)?),
        _ => return None,
    };
    Some((key >> 3, field))
}
