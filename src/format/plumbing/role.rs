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
    /// The files that a kernel starts with, exactly as stored.
    Ramdisk,
    /// Any other files exactly as stored, such as the properties of a device tree.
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
        matches!(self, Self::Package | Self::Update) || self.shows_files_as_stored()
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

    /// Whether every file inside is a part of one image or disk, and so is named for what it is.
    pub fn is_cut_into_parts(self) -> bool {
        matches!(self, Self::Sections | Self::Disk)
    }

    /// Whether a listing has only the stored names, and none of the derived ones.
    pub fn shows_files_as_stored(self) -> bool {
        matches!(self, Self::FileSystem | Self::Ramdisk | Self::Files)
    }
}
