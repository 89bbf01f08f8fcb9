//! The file `META-INF/com/android/metadata`, which both kinds of update have.

/// The build that an update applies to, if its `metadata` names one.
pub fn earlier_build(metadata: &str) -> Option<String> {
    let value = |key| metadata.lines().find_map(|line| line.strip_prefix(key));
    Some(value("pre-build=").or_else(|| value("pre-build-incremental="))?.trim().into())
}
