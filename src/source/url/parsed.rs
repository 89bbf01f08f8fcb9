//! What takes the parsing of a URL.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use url::{Host, Url};

use crate::error::Result;

/// Parses `text`. The error does not quote it, as it may hold a secret.
pub fn parse(text: &str) -> Result<Url> {
    let mut url = Url::parse(text).map_err(|cause| {
        let advice = if text.contains('@') { format!(" ({ESCAPING})") } else { String::new() };
        error!(InvalidInput, "the URL is not valid: {cause}{advice}")
    })?;
    ensure!(
        !may_hide_password(text, &url),
        InvalidInput,
        "the URL has an @ after what may be a password, so its host is in doubt ({ESCAPING})"
    );
    url.set_fragment(None);
    Ok(url)
}

const ESCAPING: &str =
    "in a password write / as %2F, ? as %3F and # as %23; in a path write @ as %40";

/// Whether `text` may have been meant as `user:password@host`, with a delimiter in the password.
/// That ends the authority early, so the user passes for the host and the password for the path.
fn may_hide_password(text: &str, url: &Url) -> bool {
    let rest = text.split_once("://").map_or(text, |(_, rest)| rest);
    let (authority, tail) = rest.split_at(rest.find(['/', '\\', '?', '#']).unwrap_or(rest.len()));
    let has_colon = authority.rsplit(']').next().is_some_and(|end| end.contains(':'))
        || !url.username().is_empty();
    let may_be_user = matches!(url.host(), Some(Host::Domain(name)) if !name.contains('.') && name != "localhost");
    has_colon && tail.split('@').skip(1).any(|after| may_be_user || starts_with_host(after))
}

/// Whether `text` starts like `example.com/` or `10.0.0.1:80`, and not like `v1.2/` or `2x.zip`.
fn starts_with_host(text: &str) -> bool {
    let authority = text.split(['/', '?', '#', '&']).next().unwrap_or_default();
    let has_path = text[authority.len()..].starts_with('/');
    let is_version = authority.split('.').count() != 4
        && authority
            .trim_start_matches('v')
            .bytes()
            .all(|byte| byte.is_ascii_digit() || byte == b'.');
    (authority.contains(':') || (has_path && !is_version))
        && Url::parse(&format!("http://{authority}")).is_ok()
}

/// `text` without its user, password, query and fragment. Signed links keep their secret in the
/// query.
pub fn redact(text: &str) -> String {
    match parse(text) {
        Ok(url) => format!("{}{}", url.origin().ascii_serialization(), url.path()),
        Err(_) => format!("{}://(hidden)", text.split(':').next().unwrap_or_default()),
    }
}

/// The name that the file at `text` has in the tree.
pub fn file_name(text: &str) -> Vec<u8> {
    let shown = redact(text);
    let last = shown.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
    let name: Vec<u8> = percent_decode_str(last).collect();
    let is_usable =
        !matches!(&name[..], b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0);
    if is_usable { name } else { b"download".to_vec() }
}

/// The URL of the file at `path` from the folder of `text`. The query, which may grant access,
/// stays.
pub fn sibling(text: &str, path: &[u8]) -> Result<String> {
    const SPECIAL: &AsciiSet =
        &CONTROLS.add(b'%').add(b'?').add(b'#').add(b'\\').add(b'@').add(b' ');
    let url = parse(text)?;
    let mut sibling = url
        .join(&format!("./{}", percent_encode(path, SPECIAL)))
        .map_err(|cause| error!(InvalidInput, "the name makes no URL: {cause}"))?;
    sibling.set_query(url.query());
    Ok(sibling.into())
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
        assert_eq!(
            redact("https://a.org:81/pkg@1.2/a@2x.zip?to=me@b.org"),
            "https://a.org:81/pkg@1.2/a@2x.zip"
        );
        assert_eq!(file_name("https://host/x/a%20b.zip?token=1"), b"a b.zip");
    }
}
