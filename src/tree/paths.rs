//! Paths as bytes, by their spelling alone.

/// What follows the last slash.
pub fn last_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}

/// `folder/name`, or just `name` if `folder` is empty.
pub fn join(folder: &[u8], name: &[u8]) -> Vec<u8> {
    let is_bare = folder.is_empty() || name.is_empty() || folder.ends_with(b"/");
    [folder, if is_bare { b"" } else { b"/" }, name].concat()
}

/// Follows `steps` from the folder that `names` lead to, as if each were a folder.
pub fn follow_by_spelling<'a>(mut names: Vec<&'a [u8]>, steps: &[&'a [u8]]) -> Vec<&'a [u8]> {
    for step in steps {
        match *step {
            b"" | b"." => {}
            b".." => _ = names.pop(),
            name => names.push(name),
        }
    }
    names
}
