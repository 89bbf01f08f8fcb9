//! How the tree presents a format. The tree asks these questions, and never for a format's name.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Compression, which a suffix may announce.
    Compression,
    /// An image in another form, or behind a header.
    Encoding,
    /// Data about other files, which only `info` and `verify` look into.
    Metadata,
    /// Named files, among which may be partitions.
    Package,
    /// The partitions that an update writes.
    Update,
    /// The partitions of a disk, or of a partition that is cut up further.
    Disk,
    /// The parts of one image, such as the sections of a boot image or a table's device trees.
    Sections,
    /// A file system, exactly as stored.
    FileSystem,
    /// Files exactly as stored, with no root of their own to describe.
    Files,
}

impl Role {
    /// Whether the format gives files rather than bytes.
    pub fn is_container(self) -> bool {
        !self.is_encoding() && self != Self::Metadata
    }

    /// Whether the format gives other bytes.
    pub fn is_encoding(self) -> bool {
        matches!(self, Self::Compression | Self::Encoding)
    }

    /// Whether a lone input opens at the root of the mount.
    pub fn opens_at_root(self) -> bool {
        matches!(self, Self::Package | Self::Update | Self::Sections)
    }

    /// Whether `by-name/` looks inside.
    pub fn holds_partitions(self) -> bool {
        self == Self::Package || self.is_partition_table()
    }

    /// Whether files inside may belong together.
    pub fn may_hold_sets(self) -> bool {
        matches!(self, Self::Package | Self::Update | Self::FileSystem | Self::Files)
    }

    /// Whether every file inside is a partition.
    pub fn is_partition_table(self) -> bool {
        matches!(self, Self::Update | Self::Disk)
    }

    /// Whether a file of this format is a partition, whatever its name.
    pub fn is_disk_image(self) -> bool {
        matches!(self, Self::Disk | Self::FileSystem | Self::Metadata)
    }

    /// Whether this is what people download, and so may be signed as a whole.
    pub fn is_package(self) -> bool {
        matches!(self, Self::Package | Self::Update)
    }

    /// Whether derived names are listed beside the stored ones.
    pub fn lists_derived(self) -> bool {
        !matches!(self, Self::FileSystem | Self::Files)
    }
}
