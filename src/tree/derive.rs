//! The names that appear beside the stored ones: `X` for `X.gz`, `X.raw` and `X.d`.
//!
//! A lookup and a listing both go through [`Folder::assign`], so they agree on every clash,
//! while a lookup reads only the heads of the files that could claim the name.

use std::{collections::HashSet, sync::Arc};

use super::{
    blob::{Blob, Place},
    sets::Sets,
    volume::Volume,
};
use crate::{
    error::{Error, Result},
    format::{
        Role,
        files::{DirEntry, Kind, Listing},
        names::{COMPRESSION_SUFFIXES, without_compression_suffix},
    },
};

/// What a derived name shows of its file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum View {
    /// `X` for `X.gz`.
    Decoded,
    /// `X.raw`.
    Raw,
    /// `X.d`.
    Contents,
}

#[derive(Clone)]
pub struct Derived {
    pub blob: Arc<Blob>,
    pub view: View,
}

impl Derived {
    pub fn kind(&self) -> Kind {
        if self.view == View::Contents { Kind::Directory } else { Kind::File }
    }
}

/// The claims to one name, in order of precedence.
#[derive(Default)]
struct Claims {
    list: Vec<Derived>,
    /// Why a file could not say whether it claims the name.
    doubt: Option<Error>,
}

impl Claims {
    fn consider(&mut self, view: View, claimant: Result<Option<Arc<Blob>>>) {
        match claimant {
            Ok(blob) => self.list.extend(blob.map(|blob| Derived { blob, view })),
            Err(error) => self.doubt = self.doubt.take().or(Some(error)),
        }
    }
}

/// One folder of a container.
pub struct Folder {
    pub volume: Arc<Volume>,
    pub inode: u64,
    pub listing: Arc<Listing>,
}

/// Whether the file `name` appears decoded without its suffix, rather than as `.raw` and `.d`.
fn decodes_by_suffix(name: &[u8], blob: &Blob) -> Result<bool> {
    Ok(without_compression_suffix(name).is_some()
        && blob.format()?.is_some_and(|format| format.role == Role::Compression))
}

/// `name` less a final `~N`.
fn without_clash_number(name: &[u8]) -> Option<&[u8]> {
    let at = name.iter().rposition(|byte| !byte.is_ascii_digit())?;
    (name[at] == b'~' && at + 1 < name.len()).then(|| &name[..at])
}

impl Folder {
    pub fn open(volume: Arc<Volume>, inode: u64) -> Result<Self> {
        Ok(Self { listing: volume.listing(inode)?, volume, inode })
    }

    pub fn sets(&self) -> Result<Arc<Sets>> {
        self.volume.sets(self.inode, || Sets::find(self))
    }

    pub fn place_of(&self, name: &[u8], inode: u64) -> Result<Place> {
        self.volume.place_of(self.inode, name, inode)
    }

    /// The layers of a stored file.
    pub fn blob(&self, name: &[u8], inode: u64) -> Result<Arc<Blob>> {
        self.volume.blob(self.inode, name, inode)
    }

    /// What is derived under `name`, which is not a stored name.
    pub fn derived(&self, name: &[u8]) -> Result<Option<Derived>> {
        self.find(name, |wanted| self.claims(wanted))
    }

    fn find(&self, name: &[u8], claims: impl Fn(&[u8]) -> Claims) -> Result<Option<Derived>> {
        let mut doubt = None;
        for wanted in [Some(name), without_clash_number(name)].into_iter().flatten() {
            let claims = claims(wanted);
            doubt = doubt.or(claims.doubt);
            if let Some((_, derived)) =
                self.assign(wanted, claims.list).find(|(given, _)| given == name)
            {
                return Ok(Some(derived));
            }
        }
        doubt.map_or(Ok(None), Err)
    }

    /// Gives the claims `wanted`, `wanted~1` and so on, leaving out names that are taken.
    fn assign<'a>(
        &'a self,
        wanted: &'a [u8],
        claims: Vec<Derived>,
    ) -> impl Iterator<Item = (Vec<u8>, Derived)> + 'a {
        let numbered = (1..).map(move |number| [wanted, format!("~{number}").as_bytes()].concat());
        let names = std::iter::once(wanted.to_vec())
            .chain(numbered.filter(|name| self.decoded_claims(name).list.is_empty()))
            .filter(|name| self.listing.find(name).is_none());
        claims.into_iter().zip(names).map(|(derived, name)| (name, derived))
    }

    /// The stored or decoded file `name`.
    pub fn file(&self, name: &[u8]) -> Result<Option<Arc<Blob>>> {
        match self.listing.find(name) {
            Some(entry) if entry.kind == Kind::File => {
                self.blob(&entry.name, entry.inode).map(Some)
            }
            Some(_) => Ok(None),
            None => match self.find(name, |wanted| self.decoded_claims(wanted))? {
                Some(derived) => derived.blob.inner(),
                None => Ok(None),
            },
        }
    }

    fn decoded_claims(&self, wanted: &[u8]) -> Claims {
        let mut claims = Claims::default();
        for suffix in COMPRESSION_SUFFIXES {
            let name = [wanted, suffix].concat();
            if self.listing.starting_with(&name).next().is_some() {
                let claimant = || match self.file(&name)? {
                    Some(blob) if decodes_by_suffix(&name, &blob)? => Ok(Some(blob)),
                    _ => Ok(None),
                };
                claims.consider(View::Decoded, claimant());
            }
        }
        claims
    }

    fn claims(&self, wanted: &[u8]) -> Claims {
        let mut claims = self.decoded_claims(wanted);
        let (name, view) = match (wanted.strip_suffix(b".raw"), wanted.strip_suffix(b".d")) {
            (Some(name), _) => (name, View::Raw),
            (_, Some(name)) => (name, View::Contents),
            _ => return claims,
        };
        let offers = |blob: Arc<Blob>| {
            let offered = match view {
                View::Contents => blob.container()?.is_some(),
                _ => blob.format()?.is_some_and(|format| format.role.is_encoding()),
            };
            Ok(offered.then_some(blob))
        };
        let sets = self.sets();
        let file = || match sets.clone()? {
            sets if sets.has_member(name)
                || COMPRESSION_SUFFIXES.iter().any(|s| sets.has_member(&[name, s].concat())) =>
            {
                Ok(None)
            }
            _ => match self.file(name)? {
                Some(blob) if !decodes_by_suffix(name, &blob)? => offers(blob),
                _ => Ok(None),
            },
        };
        claims.consider(view, file());
        for set in sets.iter().flat_map(|sets| sets.named(name)) {
            claims.consider(view, offers(set.blob.clone()));
        }
        claims
    }

    /// The name under which `view` of `blob` appears, where `name` is the blob's own.
    pub fn name_of(&self, name: &[u8], blob: &Arc<Blob>, view: View) -> Option<Vec<u8>> {
        let wanted = match view {
            View::Decoded => without_compression_suffix(name)?.to_vec(),
            View::Raw => [name, b".raw"].concat(),
            View::Contents => [name, b".d"].concat(),
        };
        let mut given = self.assign(&wanted, self.claims(&wanted).list);
        given
            .find(|(_, derived)| derived.view == view && Arc::ptr_eq(&derived.blob, blob))
            .map(|(name, _)| name)
    }

    /// Every derived name. This reads the head of each file.
    pub fn all_derived(&self) -> Result<Vec<DirEntry>> {
        let mut files: Vec<_> =
            self.sets()?.sets.iter().map(|set| (set.name.clone(), set.blob.clone())).collect();
        for entry in self.listing.entries.iter().filter(|entry| entry.kind == Kind::File) {
            match self
                .blob(&entry.name, entry.inode)
                .and_then(|blob| Ok(blob.format()?.map(|_| blob)))
            {
                Ok(blob) => files.extend(blob.map(|blob| (entry.name.to_vec(), blob))),
                Err(error) if !error.is_lasting() => return Err(error),
                Err(_) => {}
            }
        }
        let (mut entries, mut seen) = (Vec::new(), HashSet::new());
        while let Some((name, blob)) = files.pop() {
            for view in [View::Decoded, View::Raw, View::Contents] {
                let Some(given) =
                    self.name_of(&name, &blob, view).filter(|given| seen.insert(given.clone()))
                else {
                    continue;
                };
                if view == View::Decoded
                    && let Ok(Some(inner)) = blob.inner()
                {
                    files.push((given.clone(), inner));
                }
                entries.push(DirEntry {
                    name: given.into(),
                    inode: 0,
                    kind: Derived { blob: blob.clone(), view }.kind(),
                });
            }
        }
        Ok(entries)
    }
}
