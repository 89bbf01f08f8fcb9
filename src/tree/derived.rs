//! The names that appear beside the stored ones: `X` for `X.gz`, `X.raw`, `X.d` and text forms.
//!
//! Several files may claim one name. A lookup and a listing both settle that through
//! [`DerivedNames::assign`], so they agree on every clash, while a lookup reads only the heads of
//! the files that could claim the name.

use std::{collections::HashSet, sync::Arc};

use super::layers::{Folder, Layer, Sets};
use crate::{
    error::{Error, Result, Tolerance},
    format::{
        Role,
        files::{DirEntry, Kind},
        names::{COMPRESSION_SUFFIXES, numbered, without_compression_suffix},
        registry::TEXT_FORMS,
    },
};

const RAW_SUFFIX: &[u8] = b".raw";
const CONTENTS_SUFFIX: &[u8] = b".d";

/// What a derived name shows of its file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Derivation {
    /// `X` is `X.gz` with that one compression undone.
    Decompressed,
    /// `X.raw` is `X` with every encoding undone.
    Raw,
    /// `X.d` is the folder of the files in `X`.
    Contents,
    /// The text form of `X`, under another suffix.
    Text,
}

/// What stands behind a derived name.
#[derive(Clone)]
pub struct Derived {
    /// The file that it is derived from.
    pub layer: Arc<Layer>,
    pub derivation: Derivation,
}

impl Derivation {
    pub fn kind(self) -> Kind {
        if self == Self::Contents { Kind::Directory } else { Kind::File }
    }
}

/// The claims to one name, in order of precedence.
#[derive(Default)]
struct Claims {
    list: Vec<Derived>,
    /// Why a file could not say whether it claims the name.
    failure: Option<Error>,
}

impl Claims {
    fn add(&mut self, derivation: Derivation, claimant: Result<Option<Arc<Layer>>>) {
        match claimant {
            Ok(layer) => self.list.extend(layer.map(|layer| Derived { layer, derivation })),
            Err(error) => _ = self.failure.get_or_insert(error),
        }
    }
}

/// Whether the file `name` appears decompressed without its suffix, rather than as `.raw` and `.d`.
fn decompresses_by_suffix(name: &[u8], layer: &Layer) -> Result<bool> {
    Ok(without_compression_suffix(name).is_some() && layer.role()? == Some(Role::Compression))
}

fn has_text(layer: &Arc<Layer>) -> bool {
    matches!(layer.format(), Ok(Some(format)) if format.text_form.is_some())
}

/// `layer`, if it has something to show as `X.raw` or `X.d`.
fn if_offered(layer: Arc<Layer>, derivation: Derivation) -> Result<Option<Arc<Layer>>> {
    let is_offered = match derivation {
        Derivation::Contents => layer.container_role()?.is_some(),
        _ => layer.role()?.is_some_and(Role::is_encoding),
    };
    Ok(if is_offered { Some(layer) } else { None })
}

/// `name` less a final `~N`.
fn without_clash_number(name: &[u8]) -> Option<&[u8]> {
    let at = name.iter().rposition(|byte| !byte.is_ascii_digit())?;
    if name[at] == b'~' && at + 1 < name.len() { Some(&name[..at]) } else { None }
}

/// The derived names of one folder.
pub struct DerivedNames<'a> {
    folder: &'a Folder,
}

impl<'a> DerivedNames<'a> {
    pub fn of(folder: &'a Folder) -> Self {
        Self { folder }
    }

    /// What is derived under `name`, which is not a stored name.
    pub fn lookup(&self, name: &[u8]) -> Result<Option<Derived>> {
        self.find(name, |wanted| self.claims(wanted))
    }

    /// The stored or decompressed file `name`.
    pub fn file(&self, name: &[u8]) -> Result<Option<Arc<Layer>>> {
        match self.folder.listing.find(name) {
            Some(entry) if entry.kind == Kind::File => {
                self.folder.layer(&entry.name, entry.inode).map(Some)
            }
            Some(_) => Ok(None),
            None => match self.find(name, |wanted| self.decompressed_claims(wanted))? {
                Some(derived) => derived.layer.inner(),
                None => Ok(None),
            },
        }
    }

    /// The name under which `derivation` of `layer` appears, where `name` is the layer's own.
    pub fn name_of(
        &self,
        name: &[u8],
        layer: &Arc<Layer>,
        derivation: Derivation,
    ) -> Option<Vec<u8>> {
        let wanted = match derivation {
            Derivation::Decompressed => without_compression_suffix(name)?.to_vec(),
            Derivation::Raw => [name, RAW_SUFFIX].concat(),
            Derivation::Contents => [name, CONTENTS_SUFFIX].concat(),
            Derivation::Text => {
                let form = layer.format().ok()??.text_form?;
                [name.strip_suffix(form.stored_suffix)?, form.text_suffix].concat()
            }
        };
        for (given, derived) in self.assign(&wanted, self.claims(&wanted).list) {
            if derived.derivation == derivation && Arc::ptr_eq(&derived.layer, layer) {
                return Some(given);
            }
        }
        None
    }

    /// Every derived name. This reads the head of each file.
    pub fn list(&self) -> Result<Vec<DirEntry>> {
        let mut pending = self.files_with_a_format()?;
        let mut entries = Vec::new();
        let mut seen = HashSet::new();
        while let Some((name, layer)) = pending.pop() {
            for derivation in
                [Derivation::Decompressed, Derivation::Raw, Derivation::Contents, Derivation::Text]
            {
                let Some(derived_name) = self.name_of(&name, &layer, derivation) else { continue };
                if !seen.insert(derived_name.clone()) {
                    continue;
                }
                // A decompressed file has derived names of its own.
                if derivation == Derivation::Decompressed
                    && let Ok(Some(inner)) = layer.inner()
                {
                    pending.push((derived_name.clone(), inner));
                }
                entries.push(DirEntry {
                    name: derived_name.into(),
                    inode: 0,
                    kind: derivation.kind(),
                });
            }
        }
        Ok(entries)
    }

    /// The images of the sets, and the stored files that are in a known format.
    fn files_with_a_format(&self) -> Result<Vec<(Vec<u8>, Arc<Layer>)>> {
        let sets = self.folder.sets()?;
        let mut files: Vec<_> =
            sets.images.iter().map(|image| (image.name.clone(), image.layer.clone())).collect();
        for entry in self.folder.files() {
            let layer = self.folder.layer(&entry.name, entry.inode);
            let known = layer.and_then(|layer| Ok(layer.format()?.map(|_| layer)));
            files.extend(known.or_if_damaged(None)?.map(|layer| (entry.name.to_vec(), layer)));
        }
        Ok(files)
    }

    /// The claim that gets `name`, either as it wanted or with a number added.
    fn find(&self, name: &[u8], claims_to: impl Fn(&[u8]) -> Claims) -> Result<Option<Derived>> {
        let mut failure = None;
        for wanted in [Some(name), without_clash_number(name)].into_iter().flatten() {
            let claims = claims_to(wanted);
            failure = failure.or(claims.failure);
            let mut assigned = self.assign(wanted, claims.list);
            if let Some((_, derived)) = assigned.find(|(given, _)| given == name) {
                return Ok(Some(derived));
            }
        }
        failure.map_or(Ok(None), Err)
    }

    /// Gives the claims `wanted`, `wanted~1` and so on, leaving out names that are taken.
    fn assign(
        &self,
        wanted: &[u8],
        claims: Vec<Derived>,
    ) -> impl Iterator<Item = (Vec<u8>, Derived)> {
        let alternatives =
            numbered(wanted).filter(|name| self.decompressed_claims(name).list.is_empty());
        let names = std::iter::once(wanted.to_vec()).chain(alternatives);
        let free_names = names.filter(|name| self.folder.listing.find(name).is_none());
        // The claims lead, so that no name is tried once they have run out.
        claims.into_iter().zip(free_names).map(|(derived, name)| (name, derived))
    }

    /// The claims of compressed files that have `wanted` before their suffix.
    fn decompressed_claims(&self, wanted: &[u8]) -> Claims {
        let mut claims = Claims::default();
        for suffix in COMPRESSION_SUFFIXES {
            let name = [wanted, suffix].concat();
            if self.folder.listing.starting_with(&name).next().is_some() {
                claims.add(Derivation::Decompressed, self.compressed_file(&name));
            }
        }
        claims
    }

    fn compressed_file(&self, name: &[u8]) -> Result<Option<Arc<Layer>>> {
        match self.file(name)? {
            Some(layer) if decompresses_by_suffix(name, &layer)? => Ok(Some(layer)),
            _ => Ok(None),
        }
    }

    /// All claims to `wanted`: those of compressed files, then a file's, then those of sets.
    fn claims(&self, wanted: &[u8]) -> Claims {
        let mut claims = self.decompressed_claims(wanted);
        for form in TEXT_FORMS {
            let Some(stem) = wanted.strip_suffix(form.text_suffix) else { continue };
            let file = self.file(&[stem, form.stored_suffix].concat());
            claims.add(Derivation::Text, file.map(|layer| layer.filter(has_text)));
        }
        let (name, derivation) = if let Some(name) = wanted.strip_suffix(RAW_SUFFIX) {
            (name, Derivation::Raw)
        } else if let Some(name) = wanted.strip_suffix(CONTENTS_SUFFIX) {
            (name, Derivation::Contents)
        } else {
            return claims;
        };
        match self.folder.sets() {
            Ok(sets) => {
                claims.add(derivation, self.file_to_derive_from(name, derivation, &sets));
                for image in sets.named(name) {
                    claims.add(derivation, if_offered(image.layer.clone(), derivation));
                }
            }
            Err(error) => claims.add(derivation, Err(error)),
        }
        claims
    }

    fn file_to_derive_from(
        &self,
        name: &[u8],
        derivation: Derivation,
        sets: &Sets,
    ) -> Result<Option<Arc<Layer>>> {
        let is_member = sets.has_member(name)
            || COMPRESSION_SUFFIXES.iter().any(|suffix| sets.has_member(&[name, suffix].concat()));
        if is_member {
            return Ok(None);
        }
        match self.file(name)? {
            Some(layer) if !decompresses_by_suffix(name, &layer)? => if_offered(layer, derivation),
            _ => Ok(None),
        }
    }
}
