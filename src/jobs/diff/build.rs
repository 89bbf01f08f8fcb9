//! The two sides of a comparison: their partitions by name, and their other files.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use crate::{
    error::{Context, Result},
    format::{Role, android::stated},
    limits::MIB,
    tree::{Account, FileRole, FileTrees, Inventory, Item, Storage, Tree, split_slot},
};

pub type PartitionMap = BTreeMap<Vec<u8>, Arc<Item>>;

/// Which of the two builds' files are compared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    All,
    /// Those of the new build, since an update removes none.
    Update,
    /// Those that both have.
    Shared,
}

/// The two builds, with their partitions matched up by name.
pub struct BuildPair<'a> {
    pub old: Build<'a>,
    pub new: Build<'a>,
    pub is_rootfs: bool,
    /// Whether either has partitions that are stored as files, and are to be compared as partitions.
    pub has_file_trees: bool,
    pub scope: Scope,
    /// The partitions that an update leaves as they are. They have been taken out of `old`.
    pub untouched: PartitionMap,
}

impl<'a> BuildPair<'a> {
    pub fn new(old: &'a Tree, new: &'a Tree, path: &[u8]) -> Result<Self> {
        let is_rootfs = new.root.tree().options.rootfs;
        let mut old = Build::of(old)?;
        let mut new = Build::of(new)?;
        // Two archives of one format that hold no image are compared path by path, whatever they hold.
        let format = old.plain_archive_format();
        let are_plain_archives = format.is_some() && format == new.plain_archive_format();
        let has_file_trees = !are_plain_archives
            && [&old, &new].iter().any(|it| !it.file_trees.partitions.is_empty());
        if has_file_trees {
            old.settle_file_trees(&new)?;
            new.settle_file_trees(&old)?;
        }
        old.add_stand_ins(&new)?;
        new.add_stand_ins(&old)?;
        if path.is_empty() {
            old.drop_further_names(&new);
            new.drop_further_names(&old);
        }
        let (scope, untouched) = if new.is_update() {
            (Scope::Update, old.take_untouched_by(&new)?)
        } else {
            (Scope::All, PartitionMap::new())
        };
        Ok(Self { old, new, is_rootfs, has_file_trees, scope, untouched })
    }

    pub fn both(&self) -> [&Build<'a>; 2] {
        [&self.old, &self.new]
    }
}

pub struct Build<'a> {
    pub tree: &'a Tree,
    pub inventory: Arc<Inventory>,
    pub accounts: Vec<Account>,
    /// One name for each partition. Those that are cut up further are left out.
    pub partitions: PartitionMap,
    pub file_trees: FileTrees,
    /// The files that are compared as partitions, although they are not listed as any.
    pub stand_ins: Vec<Arc<Item>>,
}

impl<'a> Build<'a> {
    fn of(tree: &'a Tree) -> Result<Self> {
        let inventory = tree.inputs.inventory().at(|| &tree.label)?;
        let accounts = inventory.accounts().at(|| &tree.label)?;
        let file_trees = FileTrees::of(&inventory).at(|| &tree.label)?;
        let mut partitions = PartitionMap::new();
        for partition in inventory.partitions.iter().filter(|it| !it.item.is_split_further()) {
            partitions.insert(partition.usual_name().to_vec(), partition.item.clone());
        }
        Ok(Self { tree, inventory, accounts, partitions, file_trees, stand_ins: Vec::new() })
    }

    /// The format of the input, if it is one archive that has a phone's files and no image.
    fn plain_archive_format(&self) -> Option<&'static str> {
        let is_plain = self.inventory.partitions.is_empty() && self.tree.lone_input.is_some();
        match self.file_trees.partitions.values().next()?.storage {
            Storage::Copy { format, .. } if is_plain => format,
            _ => None,
        }
    }

    /// Lets a dump's `modem/` stand for the file system of that name in `other`, and leaves what lies
    /// in such folders to their comparison.
    fn settle_file_trees(&mut self, other: &Self) -> Result<()> {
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
        let (_, first) = self.partitions.first_key_value()?;
        if self.partitions.len() == 1 && Arc::ptr_eq(first, input) { Some(input) } else { None }
    }

    /// Lets a `modem.bin` or a `tee.img` that is flashed as `tee1` stand for the partition of its
    /// name, if `other` has that.
    fn add_stand_ins(&mut self, other: &Self) -> Result<()> {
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
    fn drop_further_names(&mut self, other: &Self) {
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
    fn is_update(&self) -> bool {
        let mut files = self.partitions.values().filter_map(|item| item.as_stored().ok());
        let mut packages = self.accounts.iter().filter(|it| it.role == FileRole::Package);
        self.tree.has_used_base()
            || files.any(|file| file.base_checksum().is_some())
            || packages.any(|package| is_partial_update(&package.item).unwrap_or(false))
    }

    /// Takes out the partitions that `update` neither writes nor removes.
    fn take_untouched_by(&mut self, update: &Self) -> Result<PartitionMap> {
        let removed = update.removed_partitions().at(|| &update.tree.label)?;
        let untouched = self.partitions.extract_if(.., |name, _| {
            !update.partitions.contains_key(name) && !removed.contains(name)
        });
        Ok(untouched.collect())
    }

    /// The partitions that this update removes.
    fn removed_partitions(&self) -> Result<Vec<Vec<u8>>> {
        let mut removed = Vec::new();
        for Account { item, .. } in &self.accounts {
            if item.place.name() == stated::OP_LIST.as_bytes() {
                let list = item.as_stored()?.source()?.read_all(stated::OP_LIST, MIB)?;
                removed.extend(stated::removed_partitions(&list));
            }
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
