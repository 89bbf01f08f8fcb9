//! Finds the files of each partition of a block OTA, by their names.

use std::collections::BTreeMap;

use bstr::ByteSlice;

use super::Files;
use crate::{
    error::Result,
    format::{
        android::stated,
        names::without_compression_suffix,
        set::{self, FolderView, Found, Image},
    },
};

/// The partition table of the package, which gives the sizes of the images.
const OP_LIST: &[u8] = stated::OP_LIST.as_bytes();
/// The file that says whether the package is incremental.
const METADATA: &[u8] = stated::METADATA.as_bytes();
/// The script that runs the lists, and tests the partitions before and after.
const UPDATER_SCRIPT: &[u8] = b"META-INF/com/google/android/updater-script";
const PATCHES_SUFFIX: &[u8] = b".patch.dat";
const SUFFIXES: [(&[u8], Purpose); 3] = [
    (b".transfer.list", Purpose::List),
    (b".new.dat", Purpose::Data),
    (b".new.dat.br", Purpose::BrotliData),
];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Purpose {
    List,
    Data,
    BrotliData,
}

/// What a file's name makes it. Members sort into the order in which they are joined.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Member<'a> {
    partition: &'a [u8],
    purpose: Purpose,
    number: Option<u64>,
    /// The name without its number.
    stem: &'a [u8],
    name: &'a [u8],
}

impl<'a> Member<'a> {
    fn parse(name: &'a [u8]) -> Option<Self> {
        let plain = without_compression_suffix(name).unwrap_or(name);
        let (stem, number) = plain.rsplit_once_str(".")?;
        let number = number.to_str_lossy().parse::<u32>().ok();
        let stem = if number.is_some() { stem } else { plain };
        let (partition, purpose) = SUFFIXES
            .iter()
            .find_map(|(suffix, purpose)| Some((stem.strip_suffix(*suffix)?, *purpose)))?;
        let is_valid = purpose != Purpose::List || number.is_none();
        is_valid.then_some(Self { partition, purpose, number: number.map(u64::from), stem, name })
    }
}

pub fn find(folder: &FolderView) -> Result<Found> {
    let mut partitions: BTreeMap<_, Vec<Member>> = BTreeMap::new();
    for member in folder.names.iter().filter_map(|name| Member::parse(name)) {
        partitions.entry(member.partition).or_default().push(member);
    }
    let mut found = Found::default();
    for (partition, mut members) in partitions {
        members.sort();
        let set = Files::find(folder, &members)?;
        let is_broken = set.data.iter().any(Result::is_err);
        let files = set::paths(set.data.iter().flatten().chain(&set.list).chain(&set.patches));
        let name = [partition, b".img"].concat();
        let env = folder.env.clone();
        let image = Image::new(name, members[0].name, files, move || super::open(&set, &env));
        found.images.push(Image { is_broken, ..image });
        found.members.extend(members.iter().map(|member| member.name.to_vec()));
    }
    Ok(found)
}

pub fn companions(folder: &FolderView, name: &[u8]) -> Result<Vec<Vec<u8>>> {
    let Some(given) = Member::parse(name) else { return Ok(Vec::new()) };
    let members = folder.names.iter().filter_map(|name| Member::parse(name));
    let siblings = members.filter(|member| member.partition == given.partition);
    let mut paths: Vec<_> = siblings.map(|member| member.name.to_vec()).collect();
    let unnumbered = SUFFIXES.map(|(suffix, _)| [given.partition, suffix].concat());
    let patches = [given.partition, PATCHES_SUFFIX].concat();
    let of_package = [OP_LIST, METADATA, UPDATER_SCRIPT].map(<[u8]>::to_vec);
    for path in unnumbered.into_iter().chain([patches]).chain(of_package) {
        // A forbidden name may count as absent here: the set says what it lacks.
        paths.extend(folder.permitted_file(&path)?.map(|file| file.path));
    }
    if let Some(number) = given.number
        && !folder.is_listed
    {
        set::probe_numbers(number, |number| {
            let path = [given.stem, format!(".{number}").as_bytes()].concat();
            let exists = folder.file(&path)?.is_some();
            paths.extend(exists.then_some(path));
            Ok(exists)
        })?;
    }
    Ok(paths)
}

impl Files {
    fn find(folder: &FolderView, members: &[Member]) -> Result<Self> {
        // Plain data beside the Brotli file is somebody's unpacked copy, and has random access.
        let is_brotli = !members.iter().any(|member| member.purpose == Purpose::Data);
        let purpose = if is_brotli { Purpose::BrotliData } else { Purpose::Data };
        let pieces: Vec<_> = members.iter().filter(|member| member.purpose == purpose).collect();
        let mut data = Vec::new();
        // Vendors count from 0 or from 1.
        let mut expected = 1;
        // The same piece may be there both compressed and not.
        for piece in pieces.chunk_by(|a, b| a.number == b.number).map(|copies| copies[0]) {
            let number = piece.number.unwrap_or(0);
            let stem = piece.stem.as_bstr();
            let missing =
                set::missing_pieces(expected..number, |number| format!("{stem}.{number}"));
            data.extend(missing.map(Err));
            data.push(Ok(folder.listed_file(piece.name)?));
            expected = number + 1;
        }
        let list = match members.iter().find(|member| member.purpose == Purpose::List) {
            Some(list) => Some(folder.listed_file(list.name)?),
            None => None,
        };
        Ok(Self {
            partition: members[0].partition.to_str_lossy().into(),
            list,
            data,
            has_first_piece: pieces.first().is_some_and(|piece| piece.number.unwrap_or(0) == 0),
            is_brotli,
            op_list: folder.file(OP_LIST)?,
            metadata: folder.file(METADATA)?,
            patches: folder.file(&[members[0].partition, PATCHES_SUFFIX].concat())?,
            updater_script: folder.file(UPDATER_SCRIPT)?,
        })
    }
}
