//! Split sparse images as sets of files: those in a folder, those that go with a named file, and
//! those that the user joins.

pub use super::{assembly::listed, search::find};
use super::{
    assembly::{self, Order, Remarks},
    names::{self, Numbered, Spelling},
    piece::Piece,
};
use crate::{
    error::{ErrorKind, Result},
    format::{
        names::has_number,
        set::{self, File, Folder, Found, Image},
    },
};

pub fn companions(folder: &Folder, file: &[u8]) -> Result<Vec<Vec<u8>>> {
    let readings = names::readings(file);
    let is_declared = readings.first().is_some_and(|last| last.spelling() == Spelling::SparseChunk);
    let own = Piece::new(&folder.listed_file(file)?, folder.env);
    if own.is_err() && !is_declared {
        return Ok(Vec::new());
    }
    let mut candidates = vec![file.to_vec()];
    for reading in readings.iter().take(if is_declared { 1 } else { usize::MAX }) {
        if folder.is_listed {
            let family = reading.family();
            let is_related = |name: &&&[u8]| {
                **name == reading.image_name()
                    || names::readings(name).iter().any(|other| other.family() == family)
            };
            candidates.extend(folder.names.iter().filter(is_related).map(|name| name.to_vec()));
        } else if !reading.has_hash() {
            candidates.extend(guess(folder, reading, own.as_deref().ok())?);
        }
    }
    if let Ok(own) = &own {
        candidates.extend(later_pieces(folder, file, own)?);
    }
    let mut names: Vec<_> = candidates.iter().map(Vec::as_slice).collect();
    names.sort_unstable();
    names.dedup();
    // A neighbour that cannot be read must not keep a whole image from opening.
    let is_readable = |name: &&[u8]| {
        let head = || folder.listed_file(name)?.stored()?.read_up_to(0, 1);
        is_declared || head().is_ok()
    };
    names.retain(is_readable);
    let found = find(&Folder { names: &names, ..*folder })?;
    let is_member = found.members.iter().any(|member| member == file);
    Ok(if is_member && (is_declared || found.images.iter().any(|image| !image.is_alternative)) {
        found.members
    } else {
        Vec::new()
    })
}

/// The files that may follow `file`, if that is a first piece without a number.
fn later_pieces(folder: &Folder, file: &[u8], own: &Piece) -> Result<Vec<Vec<u8>>> {
    let Some(stem) = file.strip_suffix(b".img") else { return Ok(Vec::new()) };
    if folder.is_listed {
        let follows = |name: &[u8]| names::readings(name).iter().any(|it| it.image_name() == file);
        return Ok(folder
            .names
            .iter()
            .filter(|name| follows(name))
            .map(|name| name.to_vec())
            .collect());
    }
    // A name with a number has been tried on the server as that of a piece already.
    if has_number(file) {
        return Ok(Vec::new());
    }
    let as_piece = [stem, b"_0.img"].concat();
    guess(folder, &names::readings(&as_piece)[0], Some(own))
}

/// The names of the other pieces on a server. `own` is the piece that `reading` names.
fn guess(folder: &Folder, reading: &Numbered, own: Option<&Piece>) -> Result<Vec<Vec<u8>>> {
    let is_fellow = |file: &File| {
        let differs = |own: &Piece, other: &Piece| {
            own.geometry() == other.geometry() && own.start() != other.start()
        };
        reading.spelling() == Spelling::SparseChunk
            || Piece::new(file, folder.env)
                .is_ok_and(|other| own.is_some_and(|own| differs(own, &other)))
    };
    let mut found = Vec::new();
    set::probe_numbers(reading.number, |number| {
        for name in reading.renumbered(number) {
            match folder.file(&name) {
                Ok(Some(file)) if is_fellow(&file) => {
                    found.push(name);
                    return Ok(true);
                }
                Ok(_) => {}
                // Most names with a number are not pieces. If this is one, the image will tell.
                Err(error) if reading.spelling() == Spelling::Other => {
                    if error.kind() != ErrorKind::Unauthorised {
                        log::warn!("cannot tell whether there is a further piece: {error}");
                    }
                }
                Err(error) => return Err(error),
            }
        }
        Ok(false)
    })?;
    Ok(found)
}

/// The one image that `--join` makes of the files that the user named.
pub fn joined(folder: &Folder) -> Result<Found> {
    let names = folder.named;
    let first = names.first().ok_or_else(|| error!(InvalidInput, "--join needs files"))?;
    let name = match names::readings(first).first() {
        Some(reading) if reading.spelling() != Spelling::Other => reading.image_name(),
        _ => first.clone(),
    };
    let files: Vec<_> = names.iter().map(|name| folder.listed_file(name)).collect::<Result<_>>()?;
    let env = folder.env.clone();
    let open = move || {
        let entries = files.iter().map(|file| Piece::new(file, &env).into()).collect();
        assembly::open(entries, Order::Joined, Remarks::default(), &env)
    };
    let images = vec![Image::new(name, first, names.to_vec(), open)];
    Ok(Found { members: names.to_vec(), images, ..Found::default() })
}

/// Whether the names `one` and `other` differ only in a number, and perhaps in a hash.
pub fn are_related(one: &[u8], other: &[u8]) -> bool {
    let families: Vec<_> = names::readings(one).iter().map(Numbered::family).collect();
    names::readings(other).iter().any(|reading| families.contains(&reading.family()))
}
