//! Just enough protobuf to read a payload manifest or a patch header in place.
//!
//! A generated decoder would hold every operation as a struct of several hundred bytes, and turn
//! an unknown operation type into REPLACE.

use crate::{
    error::Result,
    source::{Fields, varint},
};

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

/// A key holds the number of its field above these bits, which give the wire type.
const WIRE_TYPE_BITS: u32 = 3;
const WIRE_TYPE_MASK: u64 = (1 << WIRE_TYPE_BITS) - 1;

/// The wire types.
const VARINT: u64 = 0;
const I64: u64 = 1;
const LEN: u64 = 2;
const I32: u64 = 5;

fn next_field<'a>(message: &mut &'a [u8]) -> Option<(u64, Field<'a>)> {
    let key = varint(message).filter(|key| key >> WIRE_TYPE_BITS != 0)?;
    let field = match key & WIRE_TYPE_MASK {
        VARINT => Field::Number(varint(message)?),
        I64 => Field::Number(message.split_off(..8)?.le64(0).ok()?),
        LEN => {
            let len = usize::try_from(varint(message)?).ok()?;
            Field::Bytes(message.split_off(..len)?)
        }
        I32 => Field::Number(message.split_off(..4)?.le32(0).ok()?.into()),
        _ => return None,
    };
    Some((key >> WIRE_TYPE_BITS, field))
}
