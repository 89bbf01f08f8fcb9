//! Joins the expanded pieces of a split sparse image.

use std::{ops::Range, sync::Arc};

use serde_json::{Value, json};

use super::MAX_PIECES;
use crate::{
    error::{Error, Result},
    format::{Env, Opened, Report},
    limits,
    source::{Origin, Overlay, Span, Src},
};

/// One file of a set, or the reason why it cannot be had.
pub struct Member {
    pub name: String,
    pub image: Result<Src>,
}

struct Set {
    info: Value,
    warnings: Vec<String>,
    damage: Option<String>,
}

/// Writes `members` over each other in order. Those of a split set must have one size, while
/// `--join` takes any, as simg2img does.
pub fn open(mut members: Vec<Member>, split: bool, env: &Env) -> Result<Opened> {
    limits::check("the number of pieces", members.len() as u64, MAX_PIECES)?;
    for Member { name, image } in &mut members {
        if let Ok(Err(damage)) = image.as_ref().map(|image| image.prepare()) {
            *image = Err(damage.at(name));
        }
    }
    let present: Vec<_> =
        members.iter().filter_map(|m| Some((&m.name, m.image.clone().ok()?))).collect();
    let lost: Vec<&Error> =
        members.iter().filter_map(|member| member.image.as_ref().err()).collect();
    if let Some(&cause) =
        lost.iter().find(|cause| !env.salvage || present.is_empty() || !cause.is_lasting())
    {
        return Err(cause.clone());
    }
    for pair in present.windows(2).filter(|_| split) {
        let (sizes, names) = ((pair[0].1.len()?, pair[1].1.len()?), (pair[0].0, pair[1].0));
        ensure!(
            sizes.0 == sizes.1,
            Damaged,
            "{} expands to {} bytes but {} to {}, so they are not pieces of one image \
             (--join overlays them all the same)",
            names.0,
            sizes.0,
            names.1,
            sizes.1
        );
    }
    let layers = present.iter().map(|(_, image)| image.clone()).collect();
    let mut image = Overlay::new("sparse", layers, env.hole_fill)?;
    if let Some(&cause) = lost.first() {
        image = image.with_lost(cause.clone(), if split { trusted(&members)? } else { Vec::new() });
    }
    let image = image.source();
    let names: Vec<_> = present.iter().map(|(name, _)| name).collect();
    let info = json!({ "image_size": image.len()?, "members": names });
    let mut warnings: Vec<_> =
        lost.iter().map(|cause| format!("{cause}; its share of the image gives EIO")).collect();
    if let (true, [], Some((name, first))) = (split, &lost[..], present.first())
        && !name.ends_with('0')
        && matches!(first.span_at(0)?, Some(Span { origin: Origin::Hole(_), .. }))
    {
        warnings
            .push(format!("{name} does not write the start of the image; is a piece 0 missing?"));
    }
    Ok(Opened::bytes(
        image,
        Arc::new(Set { info, warnings, damage: lost.first().map(ToString::to_string) }),
    ))
}

/// The ranges that no absent piece can have written to, given that the pieces' shares ascend.
fn trusted(members: &[Member]) -> Result<Vec<Range<u64>>> {
    let (mut ranges, mut run) = (Vec::new(), Some(0..0));
    for member in members {
        match &member.image {
            Ok(image) => {
                if let Some(share) = written(image)? {
                    run.get_or_insert(share.clone()).end = share.end;
                }
            }
            Err(_) => ranges.extend(run.take()),
        }
    }
    ranges.extend(run.map(|run| run.start..u64::MAX));
    Ok(ranges)
}

fn written(image: &Src) -> Result<Option<Range<u64>>> {
    let (mut range, mut offset) = (None, 0);
    while let Some(span) = image.span_at(offset)? {
        if !matches!(span.origin, Origin::Hole(_) | Origin::Missing(_)) {
            range.get_or_insert(offset..offset).end = offset + span.len;
        }
        offset += span.len;
    }
    Ok(range)
}

impl Report for Set {
    fn info(&self) -> Result<Value> {
        Ok(self.info.clone())
    }

    fn damage(&self) -> Option<String> {
        self.damage.clone()
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }
}
