//! The super image, which holds the logical ("dynamic") partitions.

mod metadata;
mod report;
pub mod retrofit;

use std::{collections::BTreeMap, sync::Arc};

use metadata::{
    Attributes, EMPTY_METADATA_OFFSET, Extent, GEOMETRY_MAGIC, GEOMETRY_OFFSETS, Geometry,
    Metadata, Partition, TARGET_LINEAR, TARGET_ZERO,
};

use crate::{
    error::{Context, Result},
    format::{
        Opened, Request,
        archive::{Archive, Entry},
    },
    source::{Extents, Fields, Mapping, Src, text},
};

const SECTOR: u64 = 512;

struct Super {
    source: Src,
    /// Whether this is a `super_empty.img`, which has one copy of the tables and no data.
    is_empty: bool,
    slot: u32,
    geometry: Geometry,
    metadata: Metadata,
    warnings: Vec<String>,
}

pub fn probe(head: &[u8]) -> bool {
    head.has(0, GEOMETRY_MAGIC)
        || GEOMETRY_OFFSETS.iter().any(|&offset| head.has(offset as usize, GEOMETRY_MAGIC))
}

/// The first of two copies that is sound.
fn either<T>(
    [primary, backup]: [u64; 2],
    warnings: &mut Vec<String>,
    read: impl Fn(u64) -> Result<T>,
) -> Result<T> {
    match read(primary) {
        Err(error) if error.is_lasting() => {
            let value = read(backup)
                .map_err(|second| error.hint(format!("the backup is no better: {second}")))?;
            warnings.push(format!("{error}; using the backup copy"));
            Ok(value)
        }
        outcome => outcome,
    }
}

impl Super {
    fn read(source: &Src, slot: u32) -> Result<Self> {
        let is_empty = source.read_up_to(0, GEOMETRY_MAGIC.len())? == GEOMETRY_MAGIC;
        let mut warnings = Vec::new();
        let geometry = if is_empty {
            Geometry::read(source, 0)?
        } else {
            either(GEOMETRY_OFFSETS, &mut warnings, |offset| Geometry::read(source, offset))?
        };
        ensure!(
            slot < geometry.metadata_slot_count.get(),
            Damaged,
            "the super image has only one slot, so there is no slot b"
        );
        let metadata = if is_empty {
            Metadata::read(source, EMPTY_METADATA_OFFSET, &geometry)?
        } else {
            let copies = geometry.copies(slot);
            either(copies, &mut warnings, |offset| Metadata::read(source, offset, &geometry))?
        };
        Ok(Self { source: source.clone(), is_empty, slot, geometry, metadata, warnings })
    }

    fn suffixed(&self, name: &[u8], is_suffixed: bool) -> String {
        let suffix = match (is_suffixed, self.slot) {
            (false, _) => "",
            (true, 0) => "_a",
            (true, _) => "_b",
        };
        text(name) + suffix
    }

    fn name_of(&self, partition: &Partition) -> String {
        self.suffixed(&partition.name, partition.attributes().contains(Attributes::SLOT_SUFFIXED))
    }

    /// A warning if the table of the other slot gives a partition other bytes. One of the two is
    /// then out of date, and the image does not record which.
    fn stale_slot_warning(&self) -> Option<String> {
        let other_slot = 1 - self.slot;
        if self.is_empty || other_slot >= self.geometry.metadata_slot_count.get() {
            return None;
        }
        let mut copies = self.geometry.copies(other_slot).into_iter();
        let other =
            copies.find_map(|offset| Metadata::read(&self.source, offset, &self.geometry).ok())?;
        let own = placements(&self.metadata);
        let other = placements(&other);
        let name =
            own.keys().chain(other.keys()).find(|name| own.get(*name) != other.get(*name))?;
        let [used, unused] = [self.slot, other_slot].map(|slot| ["a", "b"][slot as usize]);
        Some(format!(
            "the tables of slots a and b differ on {name}, and the one that the device no longer \
             uses may point to other data; slot {used} is read (--slot {unused} reads the other)"
        ))
    }
}

/// Maps a partition, and says why the first extent that cannot be read gives EIO. The other extents
/// stay readable.
fn map_partition(extents: &[Extent], devices: &[Result<Src>]) -> Result<(Src, Option<String>)> {
    let mut map = Extents::default();
    let mut warning = None;
    for (index, extent) in extents.iter().enumerate() {
        let len = extent.num_sectors.get().saturating_mul(SECTOR);
        let mapping = match locate(extent, len, devices).at(|| format!("extent {index}")) {
            Ok(Some((device, offset))) => {
                // What lies past the end of a short file fails when it is read.
                if let Err(error) = device.require(offset, len) {
                    warning.get_or_insert(format!("extent {index}: {error}"));
                }
                map.add_source(device, offset)
            }
            Ok(None) => Mapping::Fill([0; 4]),
            Err(cause) => {
                warning.get_or_insert(cause.to_string());
                map.add_cause(cause)
            }
        };
        map.push(len, mapping)?;
    }
    Ok((map.finish("super"), warning))
}

/// The device and offset of a linear extent, or `None` for one of zeros.
fn locate(extent: &Extent, len: u64, devices: &[Result<Src>]) -> Result<Option<(Src, u64)>> {
    let device = extent.target_source.get();
    let offset = extent.target_data.get().saturating_mul(SECTOR);
    match extent.target_type.get() {
        TARGET_LINEAR if offset.saturating_add(len) > i64::MAX as u64 => {
            bail!(Damaged, "it starts at an impossible sector")
        }
        TARGET_LINEAR => match devices.get(device as usize) {
            Some(source) => Ok(Some((source.clone()?, offset))),
            None => bail!(Damaged, "it lies on block device {device}, which the table lacks"),
        },
        TARGET_ZERO => Ok(None),
        other => bail!(Unsupported, "it has the unknown type {other}"),
    }
}

/// Consecutive sectors of a partition, which may span several extents.
#[derive(PartialEq, Eq)]
struct Run {
    target_type: u32,
    device: u32,
    start: u64,
    sectors: u64,
}

impl Run {
    fn continues(&self, previous: &Self) -> bool {
        self.target_type == previous.target_type
            && self.device == previous.device
            && self.start == previous.start.saturating_add(previous.sectors)
    }
}

/// The runs of each partition that has any. Two tables that give a partition the same bytes give it
/// the same runs, however they cut it into extents.
fn placements(metadata: &Metadata) -> BTreeMap<String, Vec<Run>> {
    let mut all = BTreeMap::new();
    for partition in metadata.partitions.iter().filter(|partition| !partition.is_disabled()) {
        for extent in metadata.extents_of(partition) {
            let runs: &mut Vec<Run> = all.entry(text(&partition.name)).or_default();
            let run = Run {
                target_type: extent.target_type.get(),
                device: extent.target_source.get(),
                start: extent.target_data.get(),
                sectors: extent.num_sectors.get(),
            };
            match runs.last_mut() {
                Some(last) if run.continues(last) => {
                    last.sectors = last.sectors.saturating_add(run.sectors)
                }
                _ => runs.push(run),
            }
        }
    }
    all
}

pub fn open(request: &Request) -> Result<Opened> {
    let mut image = Super::read(request.source, request.env.slot)?;
    image.warnings.extend(image.stale_slot_warning());
    let devices = retrofit::block_devices(&image, request)?;
    let mut entries = Vec::new();
    for partition in &image.metadata.partitions {
        let name = image.name_of(partition);
        let extents = image.metadata.extents_of(partition);
        if image.is_empty || extents.is_empty() || partition.is_disabled() {
            continue;
        }
        let (source, loss) = map_partition(extents, &devices).at(|| &name)?;
        let warnings = &mut image.warnings;
        warnings.extend(loss.map(|cause| format!("part of {name} gives EIO: {cause}")));
        if let Some(base) = name.strip_suffix("-cow") {
            warnings
                .push(format!("an update is under way: {base} lacks the changes held in {name}"));
        }
        entries.push((format!("{name}.img"), Entry::file(source)));
    }
    Ok(Opened::files(Archive::of(entries)?, Arc::new(image)))
}

pub fn is_usual_name(name: &[u8]) -> bool {
    name.to_ascii_lowercase().starts_with(b"super")
}
