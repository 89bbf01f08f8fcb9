//! Motorola's `flashfile.xml`, and `servicefile.xml`, which leaves out what wipes the user's data.

use bstr::ByteSlice;

use crate::{
    error::{Context, Result},
    format::{flash_list::Step, xml},
    source::{Src, unhex},
};

pub fn is_list(name: &[u8]) -> bool {
    let name = name.to_str_lossy().to_lowercase();
    name.ends_with(".xml") && (name.starts_with("flashfile") || name.starts_with("servicefile"))
}

pub fn usual_list_of(piece: &[u8]) -> Option<&'static [u8]> {
    if piece.contains_str("_sparsechunk") { Some(b"flashfile.xml") } else { None }
}

pub fn parse(source: &Src) -> Result<Vec<Step>> {
    let mut steps = Vec::new();
    for element in xml::read(source)?.iter().filter(|element| element.is("step")) {
        let operation = element.attribute("operation").unwrap_or_default();
        if operation.eq_ignore_ascii_case("flash")
            && let Some(partition) = element.attribute("partition")
            && let Some(file) = element.attribute("filename")
        {
            let mut step = Step::new(partition, file);
            if let Some(digits) = element.attribute("MD5") {
                step.md5 = Some(unhex(digits).at(|| format!("the MD5 of {file:.100}"))?);
            }
            steps.push(step);
        }
    }
    Ok(steps)
}
