//! An evidence file in several segments.

use std::collections::BTreeMap;

use super::{
    Reader,
    segment::{self, Segment},
};
use crate::{
    error::{Context, Result, Tolerance},
    format::{
        layers,
        set::{self, File, FolderView, Found, Image},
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
        if !is_segment || stem.is_empty() {
            return None;
        }
        Some(Self { stem, is_lower_case: suffix.starts_with('e') })
    }

    fn of_segment(&self, number: u16) -> String {
        let suffix = match number.checked_sub(LAST_IN_DIGITS + 1) {
            None => format!("E{number:02}"),
            Some(rest) => [(b'E', rest / 676), (b'A', rest / 26 % 26), (b'A', rest % 26)]
                .iter()
                .map(|&(first, distance)| char::from(first + distance as u8))
                .collect(),
        };
        format!("{}.{}", self.stem, if self.is_lower_case { suffix.to_lowercase() } else { suffix })
    }

    /// The segments from the first on, as far as none is missing.
    fn segments(&self, folder: &FolderView) -> Result<Vec<File>> {
        let mut segments = Vec::new();
        for number in 1..=LAST {
            let Some(file) = folder.described_file("", &self.of_segment(number))? else {
                break;
            };
            segments.push(file);
        }
        Ok(segments)
    }
}

/// A segment of a disk that has several.
enum Member {
    /// Only its last section says that more follow, so it has been parsed whole.
    First {
        path: Vec<u8>,
        segment: Segment,
    },
    Later,
}

impl Member {
    fn identify(file: &File) -> Result<Option<Self>> {
        let stored = file.stored()?;
        let Some(number) = segment::number_of(&layers::head(&stored)?) else { return Ok(None) };
        if number != 1 {
            return Ok(Some(Self::Later));
        }
        let (segment, outcome) = Segment::read(&stored);
        outcome?;
        Ok(if segment.is_last {
            None
        } else {
            Some(Self::First { path: file.path.clone(), segment })
        })
    }
}

pub fn find(folder: &FolderView) -> Result<Found> {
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
        for (candidate, _) in named.iter().take(2) {
            let file = folder.listed_file(candidate)?;
            let Some(known) = Member::identify(&file).or_if_damaged(None)? else { continue };
            let segments = name.segments(folder)?;
            let paths = set::paths(&segments);
            found.members.extend(named.iter().map(|(member, _)| member.to_vec()));
            found.members.extend(paths.clone());
            let next = name.of_segment(segments.len() as u16 + 1);
            let env = folder.env.clone();
            let image_name = format!("{}.img", name.stem).into();
            found.images.push(Image::new(image_name, first_member, paths, move || {
                let mut reader = Reader::default();
                let outcome = add_segments(&mut reader, &segments, &known, &next);
                reader.finish(outcome, &env)
            }));
            break;
        }
    }
    Ok(found)
}

/// `known` is the segment that showed the set, and `next` the name of the one after `segments`.
fn add_segments(reader: &mut Reader, segments: &[File], known: &Member, next: &str) -> Result<()> {
    for file in segments {
        let stored = file.stored().at(|| &file.name)?;
        let (segment, outcome) = match known {
            Member::First { path, segment } if *path == file.path => (segment.clone(), Ok(())),
            _ => Segment::read(&stored),
        };
        reader.add(&stored, segment, outcome).at(|| &file.name)?;
        if reader.latest.is_last {
            return Ok(());
        }
    }
    bail!(Truncated, "the segment {next} is missing")
}

pub fn companions(folder: &FolderView, name: &[u8]) -> Result<Vec<Vec<u8>>> {
    let Some(parts) = Name::parse(name) else { return Ok(Vec::new()) };
    let segments = parts.segments(folder)?;
    if segments.len() < 2
        && Member::identify(&folder.listed_file(name)?).or_if_damaged(None)?.is_none()
    {
        return Ok(Vec::new());
    }
    Ok(segments.into_iter().map(|file| file.path).chain([name.to_vec()]).collect())
}
