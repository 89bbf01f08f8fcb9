//! Motorola's `flashfile.xml`, and `servicefile.xml`, which leaves out what wipes the user's data.

use crate::{
    error::{Context, Result},
    format::{flash_list::Step, xml},
    source::{Src, unhex},
};

pub fn is_list(name: &[u8]) -> bool {
    let name = String::from_utf8_lossy(name).to_lowercase();
    name.ends_with(".xml") && (name.starts_with("flashfile") || name.starts_with("servicefile"))
}

pub fn usual_list_of(piece: &[u8]) -> Option<&'static [u8]> {
    memchr::memmem::find(piece, b"_sparsechunk").map(|_| &b"flashfile.xml"[..])
}

pub fn parse(source: &Src) -> Result<Vec<Step>> {
    let mut steps = Vec::new();
    for element in xml::read(source)?.iter().filter(|element| element.is("step")) {
        let operation = element.attribute("operation").unwrap_or_default();
        if operation.eq_ignore_ascii_case("flash")
            && let Some(partition) = element.attribute("partition")
            && let Some(file) = element.attribute("filename")
        {
            let md5 = element.attribute("MD5").map(unhex).transpose();
            let md5 = md5.at(|| format!("the MD5 of {file:.100}"))?;
            steps.push(Step { md5, ..Step::new(partition, file) });
        }
    }
    Ok(steps)
}
