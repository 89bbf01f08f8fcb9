//! The partition of the earlier build that operations read from. A wrong one yields no bytes.

use std::sync::Arc;

use super::{manifest::Partition, operation::Operation};
use crate::{
    codec::digest::Algorithm,
    error::{Error, Result},
    format::Base,
    limits::CHECKSUMS,
    source::{Extents, Mapping, Memo, Slicing, Src, hex},
};

pub struct Old {
    base: Option<Arc<dyn Base>>,
    /// The fingerprint of the build that the update expects, if its package says.
    build: Option<Arc<str>>,
    /// The image, and the `--base` that it is from.
    image: Memo<(Src, String)>,
    checked_whole: Memo<()>,
}

impl Old {
    pub fn new(base: Option<Arc<dyn Base>>, build: Option<Arc<str>>) -> Self {
        Self { base, build, image: Memo::default(), checked_whole: Memo::default() }
    }

    /// What the update expects, for messages.
    pub fn expected(&self, partition: &Partition) -> String {
        let name = &partition.name;
        let image = partition.old.hex_hash().map(|hash| format!("a {name} with SHA-256 {hash}"));
        match (&self.build, image) {
            (Some(build), Some(image)) => {
                format!("the update expects the build {build}, with {image}")
            }
            (Some(build), None) => format!("the update expects the build {build}"),
            (None, Some(image)) => format!("the update expects {image}"),
            (None, None) => "the update does not say which build it expects".into(),
        }
    }

    fn differs(&self, partition: &Partition, label: &str, how: &str) -> Error {
        let (name, expected) = (&partition.name, self.expected(partition));
        error!(Damaged, "wrong base: {name} in {label} differs ({how}); {expected}")
    }

    /// Finds the image, without reading it.
    pub fn image(&self, partition: &Partition) -> Result<&(Src, String)> {
        self.image.get(|| {
            let name = &partition.name;
            let expected = self.expected(partition);
            let Some(base) = &self.base else {
                bail!(
                    NeedsBase,
                    "{name} is a difference from an earlier build; {expected} (--base)"
                );
            };
            let Some((image, label)) = base.partition(name, Some(partition.old.size))? else {
                bail!(NeedsBase, "the base has no partition {name}; {expected}");
            };
            // A dump may be longer than the image in it.
            if let Some(len) = image.known_len().filter(|&len| len < partition.old.size) {
                let how = format!("it has {len} bytes, not {}", partition.old.size);
                return Err(self.differs(partition, &label, &how));
            }
            Ok((image, label))
        })
    }

    /// The source blocks of `operation`, joined, and not yet checked.
    pub fn blocks(&self, partition: &Partition, operation: &Operation) -> Result<Src> {
        let mut extents = Extents::over(&self.image(partition)?.0);
        for extent in &operation.source {
            extents.push(extent.len, extent.start.map_or(Mapping::Fill([0; 4]), Mapping::raw))?;
        }
        Ok(extents.finish("payload-base"))
    }

    /// Checks the source blocks by their `digest`, or the whole partition if they have no hash.
    pub fn check(
        &self,
        partition: &Partition,
        operation: &Operation,
        digest: impl FnOnce() -> Result<Vec<u8>>,
    ) -> Result<()> {
        let (image, label) = self.image(partition)?;
        if !operation.source_hash.is_empty() {
            if digest()? == operation.source_hash || !CHECKSUMS {
                return Ok(());
            }
            return Err(self.differs(partition, label, "the source blocks have another SHA-256"));
        }
        let inside = operation.source.iter().all(|extent| extent.end() <= partition.old.size);
        ensure!(
            !partition.old.hash.is_empty() && inside,
            Unsupported,
            "no hash covers its source blocks, so the base cannot be trusted"
        );
        let checked = self.checked_whole.get(|| {
            let whole = image.slice("payload-base", 0, partition.old.size);
            let found = Algorithm::Sha256.of_source(&[], &*whole)?;
            if found == partition.old.hash {
                return Ok(());
            }
            Err(self.differs(partition, label, &format!("its SHA-256 is {}", hex(&found))))
        });
        checked.copied()
    }
}
