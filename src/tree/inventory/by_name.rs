//! The folder `by-name/`, with a link to the image of each partition and one to its contents.

use std::{any::Any, collections::HashMap, sync::Arc};

use bstr::ByteSlice;

use super::{Inventory, Item, Search};
use crate::{
    error::{Result, Tolerance},
    format::{
        files::{DirEntry, Kind},
        registry::SPLITTER,
    },
    sync::Mutex,
    tree::{
        layers::Layer,
        node::{AddedFolder, Backing, Node, RootAddition},
    },
};

pub const IMAGE_SUFFIX: &[u8] = b".img";

pub static BY_NAME: RootAddition = RootAddition {
    name: b"by-name",
    applies_to: |folder| folder.container.role().holds_partitions(),
    open: |root| {
        let split_size = root.tree().options.split_size;
        Arc::new(ByName {
            search: Arc::new(Search::new(root)),
            split_size,
            pieces: Mutex::default(),
        })
    },
};

impl Node {
    /// The files below this root, if it has a `by-name/`.
    pub fn inventory(&self) -> Result<Arc<Inventory>> {
        if !(BY_NAME.applies_to)(&self.folder()?) {
            return Ok(Arc::default());
        }
        self.search().all()
    }

    /// The one search of this root, which lookups and jobs all take further.
    pub(in crate::tree) fn search(&self) -> &Arc<Search> {
        let added: &dyn Any = &**self.open_addition(&BY_NAME);
        &added.downcast_ref::<ByName>().expect("a root has no other addition").search
    }
}

struct ByName {
    search: Arc<Search>,
    split_size: Option<u64>,
    /// The folders of `--split-size`, by the name of the partition, which the pieces carry.
    pieces: Mutex<HashMap<Vec<u8>, Arc<Layer>>>,
}

impl ByName {
    /// The partition that `name` is of, if it has `suffix`, and its name without that.
    fn with_suffix<'a>(
        &self,
        name: &'a [u8],
        suffix: &[u8],
    ) -> Result<Option<(Arc<Item>, &'a [u8])>> {
        let Some(stem) = name.strip_suffix(suffix) else { return Ok(None) };
        Ok(self.search.find(stem)?.map(|item| (item, stem)))
    }

    /// The container of the pieces of `item`, which are laid out when it is opened.
    fn pieces(&self, item: &Item, name: &[u8], size: u64) -> Result<Arc<Layer>> {
        let image = item.image()?;
        // It is no level of nesting, so `--depth` does not hide it.
        let location = image.location().clone().at_top_level();
        let shown = name.to_str_lossy().into_owned();
        let split = Box::new(move || (SPLITTER.open)(&shown, &image.source()?, size));
        let layer = Layer::of_set(&SPLITTER.format, location, split);
        Ok(self.pieces.lock().entry(name.to_vec()).or_insert(layer).clone())
    }
}

impl AddedFolder for ByName {
    fn lookup(&self, name: &[u8]) -> Result<Option<Backing>> {
        if let Some((item, _)) = self.with_suffix(name, IMAGE_SUFFIX)? {
            return Ok(Some(Backing::Link { target: item.image()? }));
        }
        if let Some(size) = self.split_size
            && let Some((item, stem)) = self.with_suffix(name, SPLITTER.folder_suffix)?
        {
            return Ok(Some(Backing::contents_of(self.pieces(&item, stem, size)?)));
        }
        let Some(item) = self.search.find(name)? else { return Ok(None) };
        Ok(item.contents()?.map(|(_, target)| Backing::Link { target }))
    }

    /// This reads the head of each partition.
    fn entries(&self) -> Result<Vec<DirEntry>> {
        let inventory = self.search.all()?;
        if let Some(failure) = &inventory.failure {
            log::warn!("by-name may lack partitions: {failure}");
        }
        let mut entries = Vec::new();
        for partition in &inventory.partitions {
            let mut forms = vec![(IMAGE_SUFFIX, Kind::Symlink)];
            if self.split_size.is_some() {
                forms.push((SPLITTER.folder_suffix, Kind::Directory));
            }
            if partition.item.contents().or_if_damaged(None)?.is_some() {
                forms.push((b"", Kind::Symlink));
            }
            for (suffix, kind) in forms {
                for name in partition.listed_names() {
                    entries.push(DirEntry { name: [name, suffix].concat().into(), inode: 0, kind });
                }
            }
        }
        // Of two entries with one name, the folder stays, as it does in a lookup.
        entries.sort_by_key(|entry| (entry.name.clone(), entry.kind != Kind::Directory));
        entries.dedup_by(|a, b| a.name == b.name);
        Ok(entries)
    }
}
