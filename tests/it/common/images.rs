//! Whole images, and the ways in which writers cut them into sparse pieces.

use std::ops::Range;

use super::{
    Scratch,
    build::{Chunk, sparse},
    lp,
};

pub const BLOCK: usize = 4096;

/// What a writer makes of a block of zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zeros {
    Raw,
    Fill,
    DontCare,
}

/// The sparse piece of `image` whose share is `blocks`.
pub fn piece(image: &[u8], blocks: Range<usize>, zeros: Zeros) -> Vec<u8> {
    let mut chunks = vec![Chunk::Skip(blocks.start as u32)];
    for block in image[blocks.start * BLOCK..blocks.end * BLOCK].chunks(BLOCK) {
        let chunk = match zeros {
            Zeros::Fill if block == [0; BLOCK] => Chunk::Fill(1, [0; 4]),
            Zeros::DontCare if block == [0; BLOCK] => Chunk::Skip(1),
            _ => Chunk::Raw(block.to_vec()),
        };
        match (chunks.last_mut().unwrap(), chunk) {
            (Chunk::Skip(run), Chunk::Skip(_)) | (Chunk::Fill(run, _), Chunk::Fill(..)) => {
                *run += 1
            }
            (Chunk::Raw(run), Chunk::Raw(block)) => run.extend(block),
            (_, chunk) => chunks.push(chunk),
        }
    }
    chunks.push(Chunk::Skip((image.len() / BLOCK - blocks.end) as u32));
    chunks.retain(|chunk| !matches!(chunk, Chunk::Skip(0)));
    sparse(&chunks)
}

/// `image` as one sparse file.
pub fn whole(image: &[u8], zeros: Zeros) -> Vec<u8> {
    piece(image, 0..image.len() / BLOCK, zeros)
}

/// The image that `command` makes as `image` of the folder `tree`, which holds `files`.
fn file_system(command: &str, files: &[(impl AsRef<str>, Vec<u8>)]) -> Vec<u8> {
    let scratch = Scratch::new();
    for (name, contents) in files {
        scratch.write(&format!("tree/{}", name.as_ref()), contents);
    }
    scratch.sh(command);
    scratch.read("image")
}

/// An ext4 of 4 MiB.
pub fn ext4(files: &[(impl AsRef<str>, Vec<u8>)]) -> Vec<u8> {
    file_system("mke2fs -q -t ext4 -b 4096 -O ^has_journal -d tree image 4M", files)
}

/// An EROFS, with `options` for mkfs.erofs.
pub fn erofs(options: &str, files: &[(impl AsRef<str>, Vec<u8>)]) -> Vec<u8> {
    file_system(&format!("mkfs.erofs --quiet {options} image tree"), files)
}

/// A small ext4 whose `build.prop` holds `text`.
pub fn labelled(text: &str) -> Vec<u8> {
    ext4(&[("build.prop", text.into())])
}

/// A super image with `partitions` one after another, and then free space.
pub fn super_of(partitions: &[(&str, &[u8])]) -> Vec<u8> {
    let mut data = Vec::new();
    let mut extents = Vec::new();
    for (_, image) in partitions {
        extents.push([(Some(lp::DATA + data.len()), image.len(), 0)]);
        data.extend(*image);
    }
    data.extend([0; 16 * BLOCK]);
    let rows = partitions.iter().zip(&extents).map(|((name, _), extents)| (*name, 0, &extents[..]));
    let table = lp::slot(&rows.collect::<Vec<_>>(), &["super"]);
    lp::image([&table, &table], &data)
}

/// Runs `veritysetup format ARGUMENTS`, and returns the root hash in hexadecimal.
pub fn verity_root(scratch: &Scratch, arguments: &str) -> String {
    let format = format!("veritysetup format --no-superblock {arguments}");
    scratch.sh(&format!("{format} | awk '/^Root/ {{ print $3 }}'"))
}

/// Packs the folder `tree` into the F2FS `a.img`, with `options` for mkfs.f2fs, and returns it.
pub fn pack_f2fs(scratch: &Scratch, options: &str) -> Vec<u8> {
    scratch.sh(&format!(
        "truncate -s 64M a.img
         mkfs.f2fs -q {options} a.img
         sload.f2fs -f tree a.img || [ $? = 1 ]"
    ));
    scratch.read("a.img")
}
