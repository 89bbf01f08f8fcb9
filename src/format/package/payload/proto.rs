//! The field numbers of `update_metadata.proto`, with a module for each message.

/// `DeltaArchiveManifest`. Only major version 1 has the fields of the root and the kernel.
pub mod manifest {
    pub const INSTALL_OPERATIONS: u64 = 1;
    pub const KERNEL_INSTALL_OPERATIONS: u64 = 2;
    pub const BLOCK_SIZE: u64 = 3;
    pub const SIGNATURES_OFFSET: u64 = 4;
    pub const SIGNATURES_SIZE: u64 = 5;
    pub const OLD_KERNEL_INFO: u64 = 6;
    pub const NEW_KERNEL_INFO: u64 = 7;
    pub const OLD_ROOTFS_INFO: u64 = 8;
    pub const NEW_ROOTFS_INFO: u64 = 9;
    pub const MINOR_VERSION: u64 = 12;
    pub const PARTITIONS: u64 = 13;
    pub const MAX_TIMESTAMP: u64 = 14;
    pub const PARTIAL_UPDATE: u64 = 16;
    pub const SECURITY_PATCH_LEVEL: u64 = 18;
}

pub mod partition_update {
    pub const PARTITION_NAME: u64 = 1;
    pub const OLD_PARTITION_INFO: u64 = 6;
    pub const NEW_PARTITION_INFO: u64 = 7;
    pub const OPERATIONS: u64 = 8;
    pub const HASH_TREE_DATA_EXTENT: u64 = 10;
    pub const HASH_TREE_EXTENT: u64 = 11;
    pub const HASH_TREE_ALGORITHM: u64 = 12;
    pub const HASH_TREE_SALT: u64 = 13;
    pub const FEC_DATA_EXTENT: u64 = 14;
    pub const FEC_EXTENT: u64 = 15;
    pub const FEC_ROOTS: u64 = 16;
    pub const VERSION: u64 = 17;
}

pub mod partition_info {
    pub const SIZE: u64 = 1;
    pub const HASH: u64 = 2;
}

pub mod install_operation {
    pub const TYPE: u64 = 1;
    pub const DATA_OFFSET: u64 = 2;
    pub const DATA_LENGTH: u64 = 3;
    pub const SRC_EXTENTS: u64 = 4;
    pub const DST_EXTENTS: u64 = 6;
    pub const DATA_SHA256_HASH: u64 = 8;
    pub const SRC_SHA256_HASH: u64 = 9;
}

pub mod extent {
    pub const START_BLOCK: u64 = 1;
    pub const NUM_BLOCKS: u64 = 2;
}

/// `Signatures`, and the `Signature` that it repeats.
pub mod signatures {
    pub const SIGNATURES: u64 = 1;
    pub const DATA: u64 = 2;
    pub const UNPADDED_SIGNATURE_SIZE: u64 = 3;
}
