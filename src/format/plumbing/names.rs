//! What stored names say, how they are made safe to show, and how clashing ones are told apart.

use std::collections::{HashMap, HashSet};

/// `NAME_MAX`.
const LONGEST: usize = 255;

pub const COMPRESSION_SUFFIXES: [&[u8]; 5] = [b".lz4", b".gz", b".xz", b".zst", b".bz2"];

pub fn without_compression_suffix(name: &[u8]) -> Option<&[u8]> {
    let stem = COMPRESSION_SUFFIXES.iter().find_map(|suffix| name.strip_suffix(*suffix))?;
    (!matches!(stem, b"" | b"." | b"..")).then_some(stem)
}

/// Whether `name` has a digit that is not just part of the name of a format.
pub fn has_number(name: &[u8]) -> bool {
    let mut words = without_compression_suffix(name).unwrap_or(name).split(|&byte| byte == b'.');
    words.any(|word| word != b"ext4" && word.iter().any(u8::is_ascii_digit))
}

/// Whether macOS added this file or folder, to hold the attributes of others.
pub fn is_macos_metadata(name: &[u8]) -> bool {
    name.starts_with(b"._") || name == b"__MACOSX"
}

/// Whether `name` can stand as it is in a folder.
pub fn is_safe(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= LONGEST
        && memchr::memchr2(0, b'/', name).is_none()
}

/// `name` with each offending byte turned into `_`, and cut to length.
pub fn make_safe(name: &[u8]) -> Vec<u8> {
    match name {
        b"" | b"." => b"_".to_vec(),
        b".." => b"__".to_vec(),
        _ => cut(name, LONGEST)
            .iter()
            .map(|&b| if matches!(b, 0 | b'/') { b'_' } else { b })
            .collect(),
    }
}

/// At most `len` bytes of `name`, not ending inside a UTF-8 character.
fn cut(name: &[u8], len: usize) -> &[u8] {
    if name.len() <= len {
        return name;
    }
    &name[..(len - 3..=len).rfind(|&end| name[end] & 0xc0 != 0x80).unwrap_or(len)]
}

/// `name~1`, `name~2` and so on, without end.
pub fn numbered(name: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (1_u64..).map(move |number| [name, format!("~{number}").as_bytes()].concat())
}

/// Hands out `name`, `name~1`, `name~2` and so on within one folder.
#[derive(Default)]
pub struct Numbering {
    /// Where the search for each name goes on, so that many clashes stay linear.
    next: HashMap<Vec<u8>, u64>,
    given: HashSet<Vec<u8>>,
}

impl Numbering {
    /// Hands out `name` itself, and returns whether it was free.
    pub fn take(&mut self, name: &[u8]) -> bool {
        self.given.insert(name.to_vec())
    }

    /// The first form of `name` that is neither `taken` nor handed out before.
    pub fn free_name(&mut self, name: &[u8], taken: impl Fn(&[u8]) -> bool) -> Vec<u8> {
        let next = self.next.entry(name.to_vec()).or_default();
        loop {
            let suffix = if *next == 0 { String::new() } else { format!("~{next}") };
            let candidate = [cut(name, LONGEST - suffix.len()), suffix.as_bytes()].concat();
            *next += 1;
            if !taken(&candidate) && self.given.insert(candidate.clone()) {
                return candidate;
            }
        }
    }
}

/// The one of `names` that `typed` is most likely a slip for, if any is near enough.
pub fn nearest<T: AsRef<str>>(typed: &str, names: impl Iterator<Item = T>) -> Option<T> {
    let typed = typed.to_lowercase();
    let most_slips = (typed.chars().count() / 3).clamp(1, 3);
    let comparable = names.filter(|name| name.as_ref().len().abs_diff(typed.len()) <= most_slips);
    let with_slips =
        comparable.map(|name| (strsim::osa_distance(&typed, &name.as_ref().to_lowercase()), name));
    let (slips, nearest) = with_slips.min_by_key(|(slips, _)| *slips)?;
    if slips <= most_slips { Some(nearest) } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_names_are_cut_between_characters_and_still_numbered() {
        let safe = make_safe("é".repeat(200).as_bytes());
        let numbered = Numbering::default().free_name(&safe, |name| name == safe);
        assert_eq!(String::from_utf8(safe).unwrap(), "é".repeat(127));
        assert_eq!(String::from_utf8(numbered).unwrap(), "é".repeat(126) + "~1");
    }
}
