//! One side of a comparison: its partitions by name, and its other files.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use crate::{
    error::{Context, Result},
    format::{Role, android::stated},
    limits::MIB,
    tree::{Account, FileRole, FileTrees, Inventory, Item, Tree, split_slot},
};

pub type ByName = BTreeMap<Vec<u8>, Arc<Item>>;

pub struct Build<'a> {
    pub tree: &'a Tree,
    pub inventory: Arc<Inventory>,
    pub accounts: Vec<Account>,
    /// One name for each partition. Those that are cut up further are left out.
    pub partitions: ByName,
    pub file_trees: FileTrees,
    /// The files that are compared as partitions, although they are not listed as any.
    pub stand_ins: Vec<Arc<Item>>,
}

impl<'a> Build<'a> {
    pub fn of(tree: &'a Tree) -> Result<Self> {
        let inventory = tree.inputs.inventory().at(|| &tree.label)?;
        let accounts = inventory.accounts().at(|| &tree.label)?;
        let file_trees = FileTrees::of(&inventory).at(|| &tree.label)?;
        let mut partitions = ByName::new();
        for partition in inventory.partitions.iter().filter(|it| !it.item.is_split_further()) {
            partitions.insert(partition.usual_name().to_vec(), partition.item.clone());
        }
        Ok(Self { tree, inventory, accounts, partitions, file_trees, stand_ins: Vec::new() })
    }

    /// Lets a dump's `modem/` stand for the file system of that name in `other`, and leaves what lies
    /// in such folders to their comparison.
    pub fn settle_file_trees(&mut self, other: &Self) -> Result<()> {
        for (name, item) in &other.partitions {
            let is_free = self.file_trees.folder.is_some()
                && !self.partitions.contains_key(name)
                && !self.file_trees.partitions.contains_key(name);
            if is_free && matches!(item.contents(), Ok(Some((Role::FileSystem, _)))) {
                self.file_trees.adopt(name, &self.inventory)?;
            }
        }
        self.partitions.retain(|_, item| !self.file_trees.holds(item));
        self.accounts.retain(|account| !self.file_trees.holds(&account.item));
        Ok(())
    }

    /// The input, if it is one file.
    pub fn lone_input(&self) -> Option<&Account> {
        self.tree.lone_input.as_ref()?;
        self.accounts.iter().find(|it| it.item.place.holder.is_none() && !it.item.is_set())
    }

    /// The input, if it is one file and holds no partition but itself.
    pub fn lone_image(&self) -> Option<&Arc<Item>> {
        let input = &self.lone_input()?.item;
        let is_all =
            self.partitions.len() == 1 && self.partitions.values().all(|it| Arc::ptr_eq(it, input));
        is_all.then_some(input)
    }

    /// Lets a `modem.bin` or a `tee.img` that is flashed as `tee1` stand for the partition of its
    /// name, if `other` has that.
    pub fn add_stand_ins(&mut self, other: &Self) -> Result<()> {
        for (name, item) in self.inventory.lookalikes()? {
            let Some(namesake) = other.partitions.get(name) else { continue };
            if self.file_trees.holds(item) {
                continue;
            }
            // Two lists that send a file to different partitions differ.
            let are_both_listed = item.is_named_by_list() && namesake.is_named_by_list();
            if !are_both_listed && !self.partitions.contains_key(name) {
                self.partitions.insert(name.to_vec(), item.clone());
                self.stand_ins.push(item.clone());
            }
        }
        Ok(())
    }

    /// Drops the further names of a file, such as `lk2` or `xbl_b`, that `other` lacks. They come
    /// from a list, and the bytes are compared under the name that both builds have.
    pub fn drop_further_names(&mut self, other: &Self) {
        let mut shared = self.partitions.clone();
        shared.retain(|name, _| other.partitions.contains_key(name));
        let shared_files: HashSet<_> = shared.values().map(Arc::as_ptr).collect();
        self.partitions.retain(|name, item| {
            let is_twin =
                shared.get(split_slot(name).0).is_some_and(|plain| plain.has_files_of(item));
            shared.contains_key(name) || !(is_twin || shared_files.contains(&Arc::as_ptr(item)))
        });
    }

    /// Whether it leaves the partitions that it does not name as they are. Those without a declared
    /// hash have been opened by now, and asked for their base if they need one.
    pub fn is_update(&self) -> bool {
        let mut files = self.partitions.values().filter_map(|item| item.as_stored().ok());
        let mut packages = self.accounts.iter().filter(|it| it.role == FileRole::Package);
        self.tree.has_used_base()
            || files.any(|file| file.base_checksum().is_some())
            || packages.any(|package| is_partial_update(&package.item).unwrap_or(false))
    }

    /// The partitions that this update removes.
    pub fn removed_partitions(&self) -> Result<Vec<Vec<u8>>> {
        let mut removed = Vec::new();
        for account in
            self.accounts.iter().filter(|it| it.item.place.name() == stated::OP_LIST.as_bytes())
        {
            let list = account.item.as_stored()?.source()?.read_all(stated::OP_LIST, MIB)?;
            removed.extend(stated::removed_partitions(&list));
        }
        Ok(removed)
    }

    /// Fails if this update's script patches `partition`, which is then not left as it is.
    pub fn refuse_script_patch(&self, partition: &[u8]) -> Result<()> {
        for path in stated::script_patches(partition) {
            if let Some(patch) = self.tree.root.resolve_quietly(&path)? {
                bail!(Unsupported, "fwmount does not apply {}", patch.label());
            }
        }
        Ok(())
    }
}

fn is_partial_update(package: &Item) -> Result<bool> {
    let innermost = package.outermost_layer()?.innermost()?;
    Ok(innermost.open()?.is_some_and(|opened| opened.report.is_partial_update()))
}
