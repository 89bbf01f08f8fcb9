//! The layout of a puffed block: a header, and then a list of items. Numbers are big-endian.
//!
//! The header has two bytes that give the length of its remainder, less one. That remainder is a
//! byte of flags and, for a dynamic block, its table.
//!
//! | First byte of an item | Meaning |
//! |---|---|
//! | Below 0x7f | That many literals, plus one, follow. |
//! | 0x7f | Two bytes give the number of literals, less 128, and the literals follow. |
//! | 0x80 to 0xfe | This is a match, whose length less 3 is in the low bits. |
//! | 0xff | This is a match, and the next byte gives its length less 130. |
//!
//! A match ends with two bytes that give its distance less one.

/// The parts of the byte of flags. Only a stored block has padding, which is the bits that it
/// skips.
pub const LAST_SHIFT: u32 = 7;
pub const TYPE_SHIFT: u32 = 5;
pub const TYPE_MASK: u32 = 0x3;
pub const PADDING_MASK: u32 = 0x1f;

/// The first bytes of the items.
pub const LONG_LITERALS: u32 = 0x7f;
pub const SHORT_MATCH: u32 = 0x80;
pub const LONG_MATCH: u32 = 0xff;

/// The number of literals that the long form counts from.
pub const LONG_LITERALS_BASE: usize = 128;
/// The length, less 3, that the long form of a match counts from.
pub const LONG_MATCH_BASE: u32 = 127;
/// A block ends with a match of this length less 3, which is one too long for deflate. It has no
/// distance.
pub const END_LEN: u32 = 256;
