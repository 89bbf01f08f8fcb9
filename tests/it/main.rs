//! Tests of the program and the library, against real mounts and other people's tools.
//!
//! They are one program so that they link once. Run them with `tests/run`.

mod common;

mod block_delta;
mod block_ota;
mod bombs;
mod boot;
mod cancel;
mod changing_inputs;
mod commands;
mod completeness;
mod completion;
mod compression;
mod diff;
mod diff_packages;
mod disks;
mod dt_table;
mod embedding;
mod fastboot;
mod fat;
#[cfg(feature = "http")]
mod fetching;
mod file_systems;
mod file_trees;
mod first_match;
mod flash_lists;
mod forensics;
mod habits;
mod host_limits;
mod hostile;
#[cfg(feature = "http")]
mod http;
mod huawei_erofs;
mod incremental;
mod inventory;
mod inventory_properties;
mod kernel;
mod layers;
mod library;
mod life_cycle;
mod limits;
mod load;
mod manual;
mod memory;
mod packages;
mod page_cache;
mod partition_names;
mod patches;
mod payload;
mod promises;
mod qfil;
mod ramdisk;
mod random_reads;
mod rootfs;
mod salvage;
mod saved_index;
mod sets;
mod sources;
mod sparse;
mod summary;
mod super_image;
mod tar;
mod tree_rules;
mod vendors;
mod verified_boot;
mod verify;
mod whole_trees;
mod zip;
