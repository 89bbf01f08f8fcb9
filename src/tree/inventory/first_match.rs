//! With `--first-match`, the members of a tar in a stream that are partitions whatever follows.
//!
//! These *leading* members get their names in stored order, before the other files of the tar. What
//! makes one depends only on the members before it, so a lookup that stops there and a search of the
//! whole tar agree.

use std::{collections::HashSet, sync::Arc};

use super::{
    item::{Appearance, Item, Place, Standing},
    naming::split_slot,
    package::{by_own_name, may_have_data},
};
use crate::{
    error::{Result, Tolerance},
    format::{
        Recognition, Role,
        files::Kind,
        flash_list, layers,
        names::{has_number, is_macos_metadata, is_safe},
        partition_names::{Hint, ParsedName},
        set::File,
    },
    source::holes::all_zeros,
    tree::{
        layers::{Container, ImageOrigin},
        node::Node,
    },
};

/// A block device of a retrofit image starts with this many zeros, and has no format.
const UNUSED_START: usize = 4096;

pub struct LeadingMembers {
    top: Node,
    holder: Option<Arc<Item>>,
    container: Arc<Container>,
    next_index: usize,
    seen: HashSet<Vec<u8>>,
    /// In lower case, the files and the partitions that a list has paired against their names.
    renamed: HashSet<Vec<u8>>,
}

impl LeadingMembers {
    /// A container that is not indexed on demand has none.
    pub fn of(top: &Node, holder: Option<&Arc<Item>>) -> Result<Self> {
        Ok(Self {
            top: top.clone(),
            holder: holder.cloned(),
            container: top.folder_place()?.0,
            next_index: 0,
            seen: HashSet::new(),
            renamed: HashSet::new(),
        })
    }

    pub fn next(&mut self) -> Result<Option<Item>> {
        while let Some(path) = self.container.files.path_in_stored_order(self.next_index)? {
            self.next_index += 1;
            if let Some(item) = self.leading_member(&path).or_if_damaged(None)? {
                return Ok(Some(item));
            }
        }
        Ok(None)
    }

    fn leading_member(&mut self, stored_path: &[u8]) -> Result<Option<Item>> {
        let steps: Vec<_> =
            stored_path.split(|&byte| byte == b'/').filter(|step| *step != b".").collect();
        let is_ordinary = steps.iter().all(|step| is_safe(step) && !is_macos_metadata(step));
        if !is_ordinary {
            return Ok(None);
        }
        let Some((name, folders)) = steps.split_last() else { return Ok(None) };
        let parsed_name = ParsedName::of(name);
        let is_list = layers::is_list_name(name, &self.top.tree().env);
        // A name with a number may be that of a piece, and one with a slot may have a twin.
        let is_plain = parsed_name.hint == Hint::Image
            && !has_number(name)
            && split_slot(&parsed_name.stem).1.is_none();
        let path = steps.join(&b'/');
        if !(is_list || is_plain) || !self.seen.insert(path.clone()) {
            return Ok(None);
        }
        let mut folder = self.top.clone();
        for step in folders {
            let Some(below) = folder.lookup(step)? else { return Ok(None) };
            folder = below;
        }
        let listed = folder.folder_so_far()?;
        let Some(entry) = listed.listing.find(name).filter(|entry| entry.kind == Kind::File) else {
            return Ok(None);
        };
        if is_list {
            let (files, inode) = (self.container.files.clone(), entry.inode);
            self.read_list(&File::new(name, move || files.data(inode)))?;
            return Ok(None);
        }
        let is_renamed = [name, &parsed_name.stem[..]]
            .iter()
            .any(|it| self.renamed.contains(&it.to_ascii_lowercase()));
        if is_renamed || !may_have_data(&listed, entry) || listed.sets()?.has_member(name) {
            return Ok(None);
        }
        let place = Place { top: self.top.clone(), holder: self.holder.clone(), folder, path };
        let own_name = parsed_name.stem.clone();
        let item = Item::new(place, parsed_name, own_name);
        Ok(if looks_as_named(&item)? { Some(item) } else { None })
    }

    fn read_list(&mut self, file: &File) -> Result<()> {
        for format in self.top.tree().env.formats.iter().filter(|it| (it.is_list_name)(&file.path))
        {
            let Recognition::FlashList { parse } = format.recognition else { continue };
            for step in flash_list::read(parse, file)? {
                let name = step.file.rsplit(['/', '\\']).next().unwrap_or_default().to_lowercase();
                let stem = ParsedName::of(name.as_bytes()).stem;
                for partition in
                    step.partitions().iter().map(|it| split_slot(it).0).filter(|it| *it != stem)
                {
                    self.renamed.extend([partition.to_vec(), name.clone().into_bytes()]);
                }
            }
        }
        let bytes = self.renamed.iter().map(Vec::len);
        self.top.tree().env.list_memory.take(bytes).map(drop)
    }
}

/// A leading member as its whole package sees it, except that its own name is its one firm claim.
/// A lookup that has stopped early knows of no other.
pub fn keeping_own_name(mut item: Item) -> Item {
    let is_overruled = match &item.standing {
        Standing::Unnamed { is_contested } => *is_contested,
        _ => !item.wanted_names().contains(&&item.own_name[..]),
    };
    if is_overruled {
        log::warn!(
            "{}: --first-match takes it for the partition {}, but a list in the package says otherwise",
            item.place.label(),
            item.own_name.escape_ascii()
        );
    }
    let mut statement = by_own_name(&item, ImageOrigin::Unknown);
    if let Standing::Named(mut stated) = item.standing {
        stated.claims.retain(|claim| claim.name != item.own_name);
        stated.claims.iter_mut().for_each(|claim| claim.is_firm = false);
        stated.claims.insert(0, statement.claims.remove(0));
        statement = stated;
    }
    item.standing = Standing::Named(statement);
    item
}

/// Whether the head of `item` leaves no doubt of its name or of its image.
fn looks_as_named(item: &Item) -> Result<bool> {
    let (_, layer) = item.decompressed()?;
    let innermost = layer.innermost()?;
    let may_be_block_device = innermost.format()?.is_none()
        && layers::head(&innermost.source)?.get(..UNUSED_START).is_some_and(all_zeros);
    Ok(!may_be_block_device
        && layer.role()? != Some(Role::Compression)
        && !matches!(item.appearance()?, Appearance::Package | Appearance::Template)
        && !item.is_disk_under_another_name()?)
}
