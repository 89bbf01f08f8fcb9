//! Split sparse images as sets of files: those in a folder, those that go with a named file, and
//! those that the user joins.

pub use super::{assembly::listed, search::find};
use super::{
    assembly::{self, Order, Remarks},
    names::{self, NameStyle, Numbered},
    piece::SparsePiece,
};
use crate::{
    error::{ErrorKind, Result},
    format::{
        names::has_number,
        set::{self, File, FolderView, Found, Image},
    },
};

pub fn companions(folder: &FolderView, file: &[u8]) -> Result<Vec<Vec<u8>>> {
    let numbers = names::numbers_in(file);
    let is_declared = numbers.first().is_some_and(|last| last.style() == NameStyle::SparseChunk);
    let own = SparsePiece::new(&folder.listed_file(file)?, folder.env);
    if own.is_err() && !is_declared {
        return Ok(Vec::new());
    }
    let mut candidates = vec![file.to_vec()];
    for numbered in numbers.iter().take(if is_declared { 1 } else { usize::MAX }) {
        if folder.is_listed {
            let (family, unnumbered) = (numbered.family(), numbered.image_name());
            let related = folder.names.iter().filter(|name| {
                **name == unnumbered
                    || names::numbers_in(name).iter().any(|it| it.family() == family)
            });
            candidates.extend(related.map(|name| name.to_vec()));
        } else if !numbered.has_hash() {
            candidates.extend(guess(folder, numbered, own.as_deref().ok())?);
        }
    }
    if let Ok(own) = &own {
        candidates.extend(later_pieces(folder, file, own)?);
    }
    let mut names: Vec<_> = candidates.iter().map(Vec::as_slice).collect();
    names.sort_unstable();
    names.dedup();
    // A neighbour that cannot be read must not keep a whole image from opening.
    names.retain(|name| is_declared || first_byte(folder, name).is_ok());
    let found = find(&FolderView { names: &names, ..*folder })?;
    let is_member = found.members.iter().any(|member| member == file);
    let gives_image = is_declared || found.images.iter().any(|image| !image.is_alternative);
    Ok(if is_member && gives_image { found.members } else { Vec::new() })
}

fn first_byte(folder: &FolderView, name: &[u8]) -> Result<Vec<u8>> {
    folder.listed_file(name)?.stored()?.read_up_to(0, 1)
}

/// The files that may follow `file`, if that is a first piece without a number.
fn later_pieces(folder: &FolderView, file: &[u8], own: &SparsePiece) -> Result<Vec<Vec<u8>>> {
    let Some(stem) = file.strip_suffix(b".img") else { return Ok(Vec::new()) };
    if folder.is_listed {
        let mut later = folder.names.to_vec();
        later.retain(|name| names::numbers_in(name).iter().any(|it| it.image_name() == file));
        return Ok(later.iter().map(|name| name.to_vec()).collect());
    }
    // A name with a number has been tried on the server as that of a piece already.
    if has_number(file) {
        return Ok(Vec::new());
    }
    let as_piece = [stem, b"_0.img"].concat();
    guess(folder, &names::numbers_in(&as_piece)[0], Some(own))
}

/// The names of the other pieces on a server. `own` is the piece that `numbered` names.
fn guess(
    folder: &FolderView,
    numbered: &Numbered,
    own: Option<&SparsePiece>,
) -> Result<Vec<Vec<u8>>> {
    let is_declared = numbered.style() == NameStyle::SparseChunk;
    let mut found = Vec::new();
    set::probe_numbers(numbered.number, |number| {
        for name in numbered.renumbered(number) {
            match folder.file(&name) {
                Ok(Some(file)) if is_declared || is_other_piece(folder, &file, own) => {
                    found.push(name);
                    return Ok(true);
                }
                Ok(_) => {}
                // Most names with a number are not pieces. If this is one, the image will tell.
                Err(error) if numbered.style() == NameStyle::Other => {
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

/// Whether `file` is another piece of the image that `own` is a piece of.
fn is_other_piece(folder: &FolderView, file: &File, own: Option<&SparsePiece>) -> bool {
    let (Ok(other), Some(own)) = (SparsePiece::new(file, folder.env), own) else { return false };
    own.geometry() == other.geometry() && own.start() != other.start()
}

/// The one image that `--join` makes of the files that the user named.
pub fn joined(folder: &FolderView) -> Result<Found> {
    let names = folder.named;
    let first = names.first().ok_or_else(|| error!(InvalidInput, "--join needs files"))?;
    let name = match names::numbers_in(first).first() {
        Some(numbered) if numbered.style() != NameStyle::Other => numbered.image_name(),
        _ => first.clone(),
    };
    let files: Vec<_> = names.iter().map(|name| folder.listed_file(name)).collect::<Result<_>>()?;
    let env = folder.env.clone();
    let images = vec![Image::new(name, first, names.to_vec(), move || {
        let entries = files.iter().map(|file| SparsePiece::new(file, &env).into()).collect();
        assembly::open(entries, Order::Joined, Remarks::default(), &env)
    })];
    Ok(Found { members: names.to_vec(), images, ..Found::default() })
}

/// Whether the names `one` and `other` differ only in a number, and perhaps in a hash.
pub fn are_related(one: &[u8], other: &[u8]) -> bool {
    let families: Vec<_> = names::numbers_in(one).iter().map(Numbered::family).collect();
    names::numbers_in(other).iter().any(|numbered| families.contains(&numbered.family()))
}
