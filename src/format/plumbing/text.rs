//! The text files that come with images.

use crate::{error::Result, limits::MIB, source::Src};

/// The text of a flash list or a script. Real ones have under 100 KiB.
pub fn read_list_text(source: &Src) -> Result<String> {
    Ok(decode_text(&source.read_all("the list", 4 * MIB)?).into_owned())
}

/// A text file that may have passed through an editor: UTF-8, or what its byte-order mark says.
/// UTF-16 without a mark shows by the NUL in its first character.
pub fn decode_text(bytes: &[u8]) -> std::borrow::Cow<'_, str> {
    let encoding = match bytes {
        [1..=255, 0, 1..=255, 0, ..] => encoding_rs::UTF_16LE,
        [0, 1..=255, 0, 1..=255, ..] => encoding_rs::UTF_16BE,
        _ => encoding_rs::UTF_8,
    };
    encoding.decode(bytes).0
}

/// A field of UTF-16LE that ends at its first NUL.
pub fn utf16(field: &[u8]) -> String {
    let units = field.as_chunks().0.iter().map(|&pair| u16::from_le_bytes(pair));
    String::from_utf16_lossy(&units.take_while(|&unit| unit != 0).collect::<Vec<_>>())
}
