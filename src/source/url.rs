//! Tells URLs from paths, and shows them without their credentials.

use std::{ffi::OsString, path::Path, time::Duration};

/// How to talk to servers.
#[derive(Clone)]
#[cfg_attr(not(feature = "http"), allow(dead_code))]
pub struct Remote {
    pub headers: Vec<(String, String)>,
    /// For each step of a request: connecting, the answer, and each read of its body.
    pub timeout: Duration,
}

/// `input` as a URL, if it is one.
pub fn as_url(input: &Path) -> Option<&str> {
    let text = input.to_str()?;
    let (scheme, _) = text.split_once("://")?;
    (scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https")).then_some(text)
}

/// `url` without its user, password, query and fragment. Signed links keep their secret in the query.
pub fn redact(url: &str) -> String {
    let (scheme, rest) = url.split_once("://").unwrap_or(("", url));
    let rest = rest.split(['?', '#']).next().unwrap_or_default();
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let host = authority.rsplit('@').next().unwrap_or_default();
    // A password with an unescaped delimiter ends the authority early, and then looks like a port.
    match host.rsplit_once(':') {
        Some((_, port)) if !port.ends_with(']') && port.parse::<u16>().is_err() => {
            format!("{scheme}://(hidden)")
        }
        _ => format!("{scheme}://{host}{path}"),
    }
}

/// `text` with its percent escapes undone.
pub fn unescape(text: &str) -> Vec<u8> {
    let mut parts = text.split('%');
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for part in parts {
        match part.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([&[byte], &part.as_bytes()[2..]].concat()),
            None => bytes.extend([b"%", part.as_bytes()].concat()),
        }
    }
    bytes
}

/// The name that the file at `url` has in the tree.
pub fn file_name(url: &str) -> Vec<u8> {
    let name = unescape(redact(url).trim_end_matches('/').rsplit('/').next().unwrap_or_default());
    let is_usable =
        !matches!(&name[..], b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0);
    if is_usable { name } else { b"download".to_vec() }
}

/// The URL of the file at `path` from the folder of `url`. The query, which may grant access, stays.
pub fn sibling(url: &str, path: &[u8]) -> String {
    let (address, query) = url.split_at(url.find(['?', '#']).unwrap_or(url.len()));
    let mut parts: Vec<_> = address.split('/').map(String::from).collect();
    let escape = |&byte: &u8| match byte {
        b'%' | b'?' | b'#' | b'\\' | ..=b' ' | 0x7f.. => format!("%{byte:02X}"),
        _ => char::from(byte).to_string(),
    };
    // The scheme and the host take three parts.
    parts.truncate((parts.len() - 1).max(3));
    for name in path.split(|&byte| byte == b'/') {
        match name {
            b".." => parts.truncate((parts.len() - 1).max(3)),
            _ => parts.push(name.iter().map(escape).collect()),
        }
    }
    parts.join("/") + query
}

/// An input as messages and the mount table may show it.
pub fn shown(input: &Path) -> String {
    as_url(input).map_or_else(|| input.display().to_string(), redact)
}

/// `message` with every URL that is part of one of `words` redacted, wherever it was typed.
pub fn scrub(message: &str, words: impl Iterator<Item = OsString>) -> String {
    words.fold(message.into(), |message, word| {
        let word = word.to_string_lossy();
        let lower = word.to_ascii_lowercase();
        match ["http://", "https://"].iter().filter_map(|scheme| lower.find(scheme)).min() {
            Some(at) => message.replace(&word[at..], &redact(&word[at..])),
            None => message,
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_left_out() {
        assert_eq!(
            redact("https://me:p@ss@host:8443/a%20b.zip?token=1#x"),
            "https://host:8443/a%20b.zip"
        );
        assert_eq!(redact("https://me:pa/ss@host/a.zip"), "https://(hidden)");
        assert_eq!(redact("http://[::1]/a"), "http://[::1]/a");
        assert_eq!(file_name("https://host/x/a%20b.zip?token=1"), b"a b.zip");
    }
}
