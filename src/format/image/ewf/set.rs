//! An evidence file in several segments.

use std::collections::BTreeMap;

use super::{Reader, confirm, segment};
use crate::{
    error::{Context, Result},
    format::{
        layers,
        set::{File, Folder, Found, Image},
    },
};

/// The suffixes go from `E01` to `E99`, and then from `EAA` to `ZZZ`.
const LAST_IN_DIGITS: u16 = 99;
const LAST: u16 = LAST_IN_DIGITS + 22 * 26 * 26;

/// The name of a segment, in parts.
struct Name<'a> {
    stem: &'a str,
    is_lower_case: bool,
}

impl<'a> Name<'a> {
    /// The parts of `name`, if its suffix is that of one of the first 99 segments.
    fn parse(name: &'a [u8]) -> Option<Self> {
        let (stem, suffix) = str::from_utf8(name).ok()?.rsplit_once('.')?;
        let is_segment = matches!(suffix.as_bytes(), [b'E' | b'e', b'0'..=b'9', b'0'..=b'9']);
        (is_segment && !stem.is_empty())
            .then(|| Self { stem, is_lower_case: suffix.starts_with('e') })
    }

    fn of_segment(&self, number: u16) -> String {
        let letter = |first: u8, distance: u16| char::from(first + distance as u8);
        let suffix = match number.checked_sub(LAST_IN_DIGITS + 1) {
            None => format!("E{number:02}"),
            Some(rest) => {
                [letter(b'E', rest / 676), letter(b'A', rest / 26 % 26), letter(b'A', rest % 26)]
                    .iter()
                    .collect()
            }
        };
        format!("{}.{}", self.stem, if self.is_lower_case { suffix.to_lowercase() } else { suffix })
    }

    /// The segments from the first on, as far as none is missing.
    fn segments(&self, folder: &Folder) -> Result<Vec<(Vec<u8>, File)>> {
        (1..=LAST)
            .map_while(|number| folder.described_file("", &self.of_segment(number)).transpose())
            .collect()
    }
}

/// Whether `file` is a segment of a disk that has several.
fn is_one_of_several(file: &File) -> Result<bool> {
    let look = || {
        let stored = file.stored()?;
        match segment::number_of(&layers::head(&stored)?) {
            Some(1) => confirm(&stored).map(|is_whole| !is_whole),
            number => Ok(number.is_some()),
        }
    };
    match look() {
        Err(error) if error.is_lasting() => Ok(false),
        other => other,
    }
}

pub fn find(folder: &Folder) -> Result<Found> {
    let mut by_stem: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for &name in folder.names {
        if let Some(parts) = Name::parse(name) {
            by_stem.entry(parts.stem).or_default().push((name, parts));
        }
    }
    let mut found = Found::default();
    for named in by_stem.values() {
        let (first_member, name) = &named[0];
        // A first segment that is damaged cannot say that more follow, but the second can.
        let mut is_set = false;
        for (member, _) in named.iter().take(2) {
            is_set = is_set || is_one_of_several(&folder.listed_file(member)?)?;
        }
        if is_set {
            let segments = name.segments(folder)?;
            found.members.extend(named.iter().map(|(member, _)| member.to_vec()));
            found.members.extend(segments.iter().map(|(path, _)| path.clone()));
            found.images.push(image(folder, name, first_member, segments));
        }
    }
    Ok(found)
}

fn image(
    folder: &Folder,
    name: &Name,
    first_member: &[u8],
    segments: Vec<(Vec<u8>, File)>,
) -> Image {
    let next = name.of_segment(segments.len() as u16 + 1);
    let env = folder.env.clone();
    let files = segments.iter().map(|(path, _)| path.clone()).collect();
    Image::new(format!("{}.img", name.stem).into(), first_member, files, move || {
        let mut reader = Reader::default();
        let mut read_all = || {
            for (_, file) in &segments {
                file.stored().and_then(|stored| reader.add(&stored)).at(|| &file.name)?;
                if reader.latest.is_last {
                    return Ok(());
                }
            }
            bail!(Truncated, "the segment {next} is missing")
        };
        let outcome = read_all();
        reader.finish(outcome, &env)
    })
}

pub fn companions(folder: &Folder, name: &[u8]) -> Result<Vec<Vec<u8>>> {
    let Some(parts) = Name::parse(name) else { return Ok(Vec::new()) };
    let segments = parts.segments(folder)?;
    if segments.len() < 2 && !is_one_of_several(&folder.listed_file(name)?)? {
        return Ok(Vec::new());
    }
    Ok(segments.into_iter().map(|(path, _)| path).chain([name.to_vec()]).collect())
}
