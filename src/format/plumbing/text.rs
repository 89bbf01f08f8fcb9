//! The text files that come with images.

/// A text file that may have passed through an editor: UTF-8, or what its byte-order mark says.
pub fn decode_text(bytes: &[u8]) -> std::borrow::Cow<'_, str> {
    encoding_rs::UTF_8.decode(bytes).0
}
