//! The bytes and the files of an [`Item`], as nodes of the tree.

use super::item::Item;
use crate::{
    error::Result,
    format::Role,
    source::Src,
    tree::{derived::Derivation, layers::ImageOrigin, node::Node},
};

impl Item {
    /// The raw image.
    pub fn image(&self) -> Result<Node> {
        let origin = self.origin();
        // Reading the head of a table's partition may fail or take long, and could change nothing.
        if origin == ImageOrigin::Table {
            return self.as_stored();
        }
        let (name, layer) = if self.statement().is_some_and(|statement| statement.is_literal) {
            (self.place.name().to_vec(), self.outermost_layer()?)
        } else {
            self.decompressed()?
        };
        // A file whose head cannot be read may be encoded, so it must not pass for the raw image.
        layer.format()?;
        if layer.is_image(origin) {
            return self.place.sibling(&name);
        }
        let raw_name = self.place.folder.derived_name(&name, &layer, Derivation::Raw)?;
        self.place.sibling(&raw_name.unwrap_or(name))
    }

    /// The file with its compression suffixes gone.
    pub fn as_decompressed(&self) -> Result<Node> {
        self.place.sibling(&self.decompressed()?.0)
    }

    /// The compressed bytes of a file that only its name makes a partition, if that has no
    /// compression suffix. Nothing but a hash can tell whether the device holds those or the image.
    pub fn as_compressed(&self) -> Result<Option<Src>> {
        if self.origin() != ImageOrigin::Unknown {
            return Ok(None);
        }
        let (_, mut layer) = self.decompressed()?;
        while !layer.is_image(ImageOrigin::Unknown) {
            if layer.role()? == Some(Role::Compression) {
                return Ok(Some(layer.source.clone()));
            }
            let Some(inner) = layer.inner()? else { break };
            layer = inner;
        }
        Ok(None)
    }

    /// The form of the file that has `size` bytes, the likeliest first. An update knows that size.
    pub(super) fn form_of_size(&self, size: u64) -> Option<Src> {
        let forms = [Self::image, Self::as_decompressed, Self::as_stored];
        let mut sources = forms.into_iter().filter_map(|form| form(self).ok()?.source().ok());
        sources.find(|source| source.known_len() == Some(size))
    }

    /// The folder of its contents, if it is a container.
    pub fn contents(&self) -> Result<Option<(Role, Node)>> {
        let (name, layer) = self.decompressed()?;
        let Some(role) = layer.container_role()? else { return Ok(None) };
        match self.place.folder.derived_name(&name, &layer, Derivation::Contents)? {
            Some(name) => Ok(Some((role, self.place.sibling(&name)?))),
            None => Ok(None),
        }
    }
}
