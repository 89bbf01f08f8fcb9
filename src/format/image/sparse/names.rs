//! Reads a file's name as that of a piece: a number, and what stands around it.

use bstr::ByteSlice;

use crate::format::names::without_compression_suffix;

/// Only the last few numbers in a name are tried as the piece's.
const MOST_NUMBERS: usize = 4;
/// What vendors put before the number, longest first.
const PIECE_WORDS: [&[u8]; 6] = [b"sparsechunk", b"sparse", b"chunk", b"piece", b"split", b"part"];
const IMAGE_SUFFIXES: [&[u8]; 3] = [b".img", b".simg", b".bin"];
/// This stands for a hash in a [`Family`], since no file's name can contain it.
const HASH: &[u8] = b"/";

/// A name, cut around one of its numbers. A compression suffix is left out.
#[derive(Clone, Copy)]
pub struct Numbered<'a> {
    pub file: &'a [u8],
    pub before: &'a [u8],
    digits: &'a [u8],
    pub after: &'a [u8],
    pub number: u64,
}

/// What the names of one image's pieces have in common: all but the number and any hash.
pub type Family = (Vec<u8>, Vec<u8>);

/// The styles of name that say more than that a file has a number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NameStyle {
    /// `NAME_sparsechunk.N` is a piece, whatever it holds.
    SparseChunk,
    /// `NAME.img.N` is a piece from simg2simg, or a second download from wget.
    AfterImg,
    Other,
}

fn is_separator(byte: &u8) -> bool {
    !byte.is_ascii_alphanumeric() && byte.is_ascii()
}

fn is_hash(word: &[u8]) -> bool {
    let is_mixed = word.iter().any(u8::is_ascii_digit) && word.iter().any(u8::is_ascii_alphabetic);
    word.iter().all(u8::is_ascii_hexdigit) && word.len() >= if is_mixed { 4 } else { 6 }
}

/// The runs of separators in `text`, and the words between them.
fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.chunk_by(|a, b| is_separator(a) == is_separator(b))
}

fn without_hashes(text: &[u8], stand_in: &[u8]) -> Vec<u8> {
    words(text).flat_map(|word| if is_hash(word) { stand_in } else { word }).copied().collect()
}

fn trim_separators(text: &[u8]) -> &[u8] {
    let start = text.iter().position(|byte| !is_separator(byte)).unwrap_or(text.len());
    let end = text.iter().rposition(|byte| !is_separator(byte)).map_or(start, |last| last + 1);
    &text[start..end]
}

/// `text` without the first of `suffixes` that it ends in, in any letter case.
fn strip_any<'a>(text: &'a [u8], suffixes: &[&[u8]]) -> Option<&'a [u8]> {
    suffixes.iter().find_map(|suffix| {
        let (stem, end) = text.split_at(text.len().checked_sub(suffix.len())?);
        end.eq_ignore_ascii_case(suffix).then_some(stem)
    })
}

/// The name `file`, cut around each number that may be that of a piece, the last number first.
pub fn numbers_in(file: &[u8]) -> Vec<Numbered<'_>> {
    let name = without_compression_suffix(file).unwrap_or(file);
    let mut numbers = Vec::new();
    let mut start = 0;
    for word in words(name) {
        let is_in_hash = is_hash(word) && !word.iter().all(u8::is_ascii_digit);
        for run in word.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
            if !is_in_hash && let Ok(number) = run.to_str_lossy().parse::<u32>() {
                let (before, after) = (&name[..start], &name[start + run.len()..]);
                numbers.push(Numbered { file, before, digits: run, after, number: number.into() });
            }
            start += run.len();
        }
    }
    numbers.reverse();
    numbers.truncate(MOST_NUMBERS);
    numbers
}

impl Numbered<'_> {
    pub fn style(&self) -> NameStyle {
        let undotted = self.before.strip_suffix(b".").unwrap_or(self.before);
        match self.after {
            b"" if undotted.ends_with(b"_sparsechunk") => NameStyle::SparseChunk,
            b"" if self.before.ends_with(b".img.") => NameStyle::AfterImg,
            _ => NameStyle::Other,
        }
    }

    pub fn family(&self) -> Family {
        match self.style() {
            NameStyle::SparseChunk => {
                ([&self.image_name()[..], b"_sparsechunk"].concat(), Vec::new())
            }
            NameStyle::AfterImg => (self.before.to_vec(), Vec::new()),
            NameStyle::Other => {
                (without_hashes(self.before, HASH), without_hashes(self.after, HASH))
            }
        }
    }

    pub fn has_hash(&self) -> bool {
        let (before, after) = self.family();
        before.contains(&HASH[0]) || after.contains(&HASH[0])
    }

    /// Whether `other` is the same name, but for its compression suffix.
    pub fn is_copy_of(&self, other: &Self) -> bool {
        let is_same_piece = self.style() != NameStyle::Other && self.number == other.number;
        is_same_piece
            || (self.before, self.digits, self.after) == (other.before, other.digits, other.after)
    }

    /// Whether the name alone suggests a piece of an image, as `super_2.img` does and
    /// `mmcblk0p2.img` or `page_2.png` do not.
    pub fn suggests_piece(&self) -> bool {
        let is_set_off = self.before.last().is_some_and(is_separator)
            || strip_any(self.before, &PIECE_WORDS).is_some();
        let after = without_hashes(self.after, b"");
        is_set_off
            && trim_separators(strip_any(&after, &IMAGE_SUFFIXES).unwrap_or(&after)).is_empty()
    }

    /// The name that the piece `number` would have, with and without this one's leading zeros.
    pub fn renumbered(&self, number: u64) -> Vec<Vec<u8>> {
        let suffix = &self.file[self.before.len() + self.digits.len()..];
        let width = self.digits.len();
        let mut forms = vec![format!("{number:0width$}")];
        if !self.digits.starts_with(b"0") && number.to_string().len() < width {
            forms.insert(0, number.to_string());
        }
        forms.iter().map(|digits| [self.before, digits.as_bytes(), suffix].concat()).collect()
    }

    /// The name of the piece `number`, for messages.
    pub fn describe(&self, number: u64) -> String {
        if self.has_hash() {
            return format!("number {number}");
        }
        self.renumbered(number)[0].as_bstr().to_string()
    }

    /// `NAME.img`, where NAME is what the names of the pieces have in common.
    pub fn image_name(&self) -> Vec<u8> {
        self.image_name_with(|text| without_hashes(text, b""))
    }

    /// Like [`Self::image_name`], but keeps what looks like a hash, for pieces that all have the
    /// same.
    pub fn image_name_with_hashes(&self) -> Vec<u8> {
        self.image_name_with(<[u8]>::to_vec)
    }

    fn image_name_with(&self, common: fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
        let undotted = self.before.strip_suffix(b".").unwrap_or(self.before);
        match self.style() {
            NameStyle::SparseChunk => {
                return undotted[..undotted.len() - "_sparsechunk".len()].to_vec();
            }
            NameStyle::AfterImg => return undotted.to_vec(),
            NameStyle::Other => {}
        }
        let before = common(self.before);
        let mut stem = trim_separators(&before);
        for suffixes in [&PIECE_WORDS[..], &IMAGE_SUFFIXES] {
            let shorter = strip_any(stem, suffixes).map(trim_separators);
            stem = shorter.filter(|shorter| !shorter.is_empty()).unwrap_or(stem);
        }
        let after = common(self.after);
        let extension = after.rfind_byte(b'.').unwrap_or(after.len());
        let rest = without_total(trim_separators(&after[..extension]));
        let rest = trim_separators(strip_any(rest, &[b"img"]).unwrap_or(rest));
        let parts: Vec<_> = [stem, rest].into_iter().filter(|part| !part.is_empty()).collect();
        let name = if parts.is_empty() { b"image".to_vec() } else { parts.join(&b'_') };
        [&name[..], b".img"].concat()
    }
}

/// `text` without the "of 3" that it may start with.
fn without_total(text: &[u8]) -> &[u8] {
    let Some(total) = text.strip_prefix(b"of").map(trim_separators) else { return text };
    match total.iter().take_while(|byte| byte.is_ascii_digit()).count() {
        0 => text,
        digits => trim_separators(&total[digits..]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_image_is_named_by_what_the_names_have_in_common() {
        for (file, number) in [
            ("super_3.img", 3),
            ("super.003", 3),
            ("super.3.a0e9c9f0.img", 3),
            ("super-part3.simg", 3),
            ("super.img_sparsechunk.3", 3),
            ("super.img.3.lz4", 3),
            ("super.img.part12", 12),
            ("super (3).img", 3),
            ("super_3_of_12.img", 3),
            ("3_super.img", 3),
        ] {
            let numbers = numbers_in(file.as_bytes());
            let name = numbers.iter().find(|name| name.number == number).unwrap();
            assert_eq!(name.image_name().as_bstr(), "super.img", "{file}");
        }
    }
}
