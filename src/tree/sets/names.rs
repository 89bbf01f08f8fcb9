//! What a file's name makes it in a set.

use crate::tree::derive::without_compression_suffix;

/// The partition table of a block OTA, which all its sets consult.
pub const OP_LIST: &[u8] = b"dynamic_partitions_op_list";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    /// `NAME.img_sparsechunk.N`.
    Chunks,
    /// `NAME.img.N`, if those are sparse.
    Numbered,
    /// `NAME.transfer.list` and `NAME.new.dat`.
    BlockOta,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    List,
    Data,
    BrotliData,
}

/// Parts of one image and family make a set. They sort into the order in which they are joined.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Part {
    /// `NAME.img`.
    pub image: Vec<u8>,
    pub family: Family,
    pub role: Role,
    pub number: Option<u32>,
    /// The file's name up to the number.
    pub stem: String,
}

/// `name` less its final digits, and their value.
fn split_number(name: &[u8]) -> Option<(&[u8], u32)> {
    let (stem, digits) = name.split_at(name.iter().rposition(|byte| !byte.is_ascii_digit())? + 1);
    Some((stem, str::from_utf8(digits).ok()?.parse().ok()?))
}

pub fn parse(name: &[u8]) -> Option<Part> {
    let name = without_compression_suffix(name).unwrap_or(name);
    let (stem, number) =
        split_number(name).map_or((name, None), |(stem, number)| (stem, Some(number)));
    let part = |image, family, role| {
        Some(Part { image, family, role, number, stem: String::from_utf8_lossy(stem).into() })
    };
    let undotted = if number.is_some() { stem.strip_suffix(b".") } else { Some(stem) };
    if let (Some(image), Some(_)) = (undotted.unwrap_or(stem).strip_suffix(b"_sparsechunk"), number)
    {
        return part(image.to_vec(), Family::Chunks, Role::Data);
    }
    let undotted = undotted?;
    if number.is_some() && undotted.ends_with(b".img") {
        return part(undotted.to_vec(), Family::Numbered, Role::Data);
    }
    let roles = [
        (".transfer.list", Role::List),
        (".new.dat", Role::Data),
        (".new.dat.br", Role::BrotliData),
    ];
    let (partition, role) = roles
        .iter()
        .find_map(|(suffix, role)| Some((undotted.strip_suffix(suffix.as_bytes())?, *role)))?;
    part([partition, b".img"].concat(), Family::BlockOta, role)
        .filter(|_| role != Role::List || number.is_none())
}
