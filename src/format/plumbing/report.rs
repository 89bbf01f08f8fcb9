//! What an opened layer says about itself to `info`, `verify` and the log.

use std::sync::Arc;

use serde::{Serialize, Serializer};
use serde_json::Value;

use super::{
    check::{Check, Signer, Verifier},
    files::Checksum,
};
use crate::{error::Result, source::Src};

/// The fields of a format's own report, in their order.
pub type Details = serde_json::Map<String, Value>;

/// The fields of `report`, which is a struct.
pub fn details(report: &impl Serialize) -> Result<Details> {
    match serde_json::to_value(report) {
        Ok(Value::Object(fields)) => Ok(fields),
        _ => bail!(Unsupported, "its report is not a struct"),
    }
}

/// For `serialize_with`: writes pairs of a name and a value as the fields of an object.
pub fn as_fields<S: Serializer>(
    pairs: &[(impl Serialize, impl Serialize)],
    serializer: S,
) -> std::result::Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().map(|(name, value)| (name, value)))
}

/// What a layer has to say about itself.
pub trait Report: Send + Sync {
    /// What `info` shows. The names of the fields are part of the released interface.
    fn info(&self) -> Result<Details>;

    /// What the user should hear when the layer is opened.
    fn warnings(&self) -> Vec<String> {
        self.damage().into_iter().collect()
    }

    /// What is wrong with a layer that opened all the same, as it may with `--salvage`.
    fn damage(&self) -> Option<String> {
        None
    }

    /// What `verify` can check of this layer, not counting the layers inside it.
    fn checks(self: Arc<Self>, _verifier: &Verifier) -> Vec<Check> {
        Vec::new()
    }

    /// What `verify` can check of the image that this layer gives. A member of a set gives none.
    fn image_checks(self: Arc<Self>) -> Vec<Check> {
        Vec::new()
    }

    /// What the image that this set gives must add up to, where reading it does not check that.
    fn image_checksum(&self) -> Option<Checksum> {
        None
    }

    /// What a whole image of this format must hold, besides its files.
    fn footprint(&self) -> Footprint {
        Footprint::default()
    }

    /// The size of the partition that this image says it was made for.
    fn stated_size(&self) -> Option<u64> {
        Some(self.footprint().size).filter(|&size| size > 0)
    }

    /// The bytes of this container that matter and that none of its files stands for. Zeros at the
    /// end of one mean nothing. Times, checksums and signatures are not among them.
    fn leftovers(&self) -> Result<Vec<Src>> {
        Ok(Vec::new())
    }

    /// Whether this update leaves the partitions that it does not name as they are.
    fn is_partial_update(&self) -> bool {
        false
    }

    /// Whether this table of partitions comes without any of them, as one in a package may.
    fn is_template(&self) -> bool {
        false
    }

    /// Whether this layer has a signature over all of it, valid or not.
    fn is_signed(&self) -> bool {
        false
    }

    /// The key that this layer carries for its own signatures and those inside it.
    fn signer(&self) -> Option<Signer> {
        None
    }
}

/// See [`Report::footprint`].
#[derive(Default)]
pub struct Footprint {
    /// How far from its start the format accounts for every byte, as used or as free.
    pub size: u64,
    /// The offsets of records that are always written, each with what it is.
    pub landmarks: Vec<(u64, &'static str)>,
    /// In a table of partitions, the files of those that may have space but no contents.
    pub may_be_blank: Vec<String>,
}

/// Makes a check anew for each run of `verify`, since running one uses it up.
pub type MakeCheck = Box<dyn Fn() -> Check + Send + Sync>;

/// The report of a layer that has found out all it has to say by the time it is open.
#[derive(Default)]
pub struct PlainReport {
    pub info: Details,
    pub warnings: Vec<String>,
    pub damage: Option<String>,
    pub check: Option<MakeCheck>,
    pub image_check: Option<MakeCheck>,
    pub leftovers: Vec<Src>,
}

impl Report for PlainReport {
    fn info(&self) -> Result<Details> {
        Ok(self.info.clone())
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    fn damage(&self) -> Option<String> {
        self.damage.clone()
    }

    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        self.check.iter().map(|make| make()).collect()
    }

    fn image_checks(self: Arc<Self>) -> Vec<Check> {
        self.image_check.iter().map(|make| make()).collect()
    }

    fn leftovers(&self) -> Result<Vec<Src>> {
        Ok(self.leftovers.clone())
    }
}

/// A layer that has nothing to check needs no more than its details.
impl Report for Details {
    fn info(&self) -> Result<Details> {
        Ok(self.clone())
    }
}
