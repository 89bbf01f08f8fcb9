//! The hash functions that images name in their metadata.

use sha2::{
    Digest, Sha256,
    digest::{DynDigest, consts::U32},
};

use crate::{error::Result, source::Source};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Md5,
    Sha1,
    Sha256,
    Sha512,
    Blake2b256,
}

impl Algorithm {
    pub fn named(name: &str) -> Result<Self> {
        Ok(match &*name.to_ascii_lowercase() {
            "sha1" => Self::Sha1,
            "sha256" => Self::Sha256,
            "sha512" => Self::Sha512,
            "blake2b-256" => Self::Blake2b256,
            _ => bail!(Unsupported, "the hash algorithm `{name}` is unknown"),
        })
    }

    pub fn hasher(self) -> Box<dyn DynDigest + Send> {
        match self {
            Self::Md5 => Box::new(md5::Md5::new()),
            Self::Sha1 => Box::new(sha1::Sha1::new()),
            Self::Sha256 => Box::new(Sha256::new()),
            Self::Sha512 => Box::new(sha2::Sha512::new()),
            Self::Blake2b256 => Box::new(blake2::Blake2b::<U32>::new()),
        }
    }

    /// The length of a digest in bytes.
    pub fn len(self) -> usize {
        self.hasher().output_size()
    }

    /// The digest of `salt` followed by all of `source`.
    pub fn of_source(self, salt: &[u8], source: &dyn Source) -> Result<Vec<u8>> {
        let mut hasher = self.hasher();
        hasher.update(salt);
        source.scan(|bytes| {
            hasher.update(bytes);
            Ok(())
        })?;
        Ok(hasher.finalize().into())
    }
}

pub fn crc32_of_source(source: &dyn Source) -> Result<u32> {
    let mut hasher = crc32fast::Hasher::new();
    source.scan(|bytes| {
        hasher.update(bytes);
        Ok(())
    })?;
    Ok(hasher.finalize())
}

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    Sha256::digest(bytes).into()
}
