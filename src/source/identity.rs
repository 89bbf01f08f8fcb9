//! Names for bytes that stay the same from one run to the next, so that an index of them can be saved.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::Source;
use crate::{error::Result, limits::KIB};

/// This many bytes from each end of an input go into its stamp. Zip and gzip have their CRCs there.
const SAMPLE: u64 = 64 * KIB;

/// Tells the layers of one input apart.
pub type LayerKey = [u8; 16];

/// One version of one input.
pub struct InputIdentity {
    /// The name for messages.
    pub label: String,
    /// A digest of its path or URL.
    pub location: [u8; 32],
    /// What earlier releases had for `location`, if that differs.
    pub former_location: Option<[u8; 32]>,
    /// A digest that changes whenever its contents may have.
    pub stamp: [u8; 32],
    pub len: u64,
}

/// An input, or a range or a decoded form of what has an identity.
#[derive(Clone)]
pub struct Identity {
    pub input: Arc<InputIdentity>,
    pub layer: LayerKey,
}

/// Where an input is from.
pub struct Provenance {
    /// Its absolute path, or what stays the same of its URL.
    pub location: Vec<u8>,
    pub former_location: Option<Vec<u8>>,
    /// What the system or the server says of its contents. It changes whenever they may have.
    pub version: String,
}

impl Identity {
    pub fn of_input(input: &dyn Source, provenance: Provenance) -> Result<Self> {
        let Provenance { location, former_location, version } = provenance;
        let len = input.len()?;
        let mut stamp = Sha256::new().chain_update(format!("{len}\n{version}\n"));
        for offset in [0, len.saturating_sub(SAMPLE)] {
            stamp.update(input.read_up_to(offset, SAMPLE as usize)?);
        }
        let input = InputIdentity {
            label: input.layer().into(),
            location: Sha256::digest(location).into(),
            former_location: former_location.map(|former| Sha256::digest(former).into()),
            stamp: stamp.finalize().into(),
            len,
        };
        Ok(Self { input: Arc::new(input), layer: LayerKey::default() })
    }

    /// The identity of what `step` makes of these bytes. Saved indexes depend on its wording.
    pub fn derive(&self, step: &str) -> Self {
        let digest = Sha256::new().chain_update(self.layer).chain_update(step).finalize();
        Self { input: self.input.clone(), layer: std::array::from_fn(|index| digest[index]) }
    }
}
