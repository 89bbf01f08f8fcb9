//! The id in a header of version 0 to 2: a hash over each section, followed by its size.

use crate::{
    codec::digest::Algorithm,
    error::Result,
    format::check::{Check, Verdict},
    source::{Src, hex, holes::all_zeros},
};

/// Tools differ in the hash, and in whether an absent `dt` section counts, so an id that does not
/// match shows no damage. `sections` are those of the header's version, the absent ones empty.
pub fn check(id: [u8; 32], sections: Vec<Src>) -> Check {
    let bytes = sections.iter().filter_map(|section| section.known_len()).sum();
    Check::new("boot-id", "", bytes, move || {
        if all_zeros(&id) {
            return Verdict::not_checked("the header has no id");
        }
        // A SHA-1 is padded with zeros.
        let algorithm = if all_zeros(&id[20..]) { Algorithm::Sha1 } else { Algorithm::Sha256 };
        for dt_counts in [false, true] {
            if let Ok(digest) = digest(algorithm, &sections, dt_counts)
                && id.starts_with(&digest)
            {
                return Ok(Verdict::Passed(format!("the sections give the id {}", hex(&digest))));
            }
        }
        Verdict::not_checked(
            "the sections do not give the id by any known rule, which proves no damage",
        )
    })
}

fn digest(algorithm: Algorithm, sections: &[Src], dt_counts: bool) -> Result<Vec<u8>> {
    /// The index of the `dt` section, which follows the kernel, the ramdisk and the second stage.
    const DT: usize = 3;
    let mut hasher = algorithm.hasher();
    for (index, section) in sections.iter().enumerate() {
        let len = section.scan(|bytes| {
            hasher.update(bytes);
            Ok(())
        })?;
        if len > 0 || index != DT || dt_counts {
            hasher.update(&(len as u32).to_le_bytes());
        }
    }
    Ok(hasher.finalize().into())
}
