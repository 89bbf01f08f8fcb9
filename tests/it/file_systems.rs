//! ext4, EROFS and F2FS against the kernel, or against the folder that they were made from.

use crate::{
    common::{build::*, images::pack_f2fs, namespace::*, trees::*, *},
    packages::PACKAGES,
};

const DATA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data");

fn assert_random_tree_matches_the_kernel(seed: u64, make: &str) {
    let scratch = Scratch::new();
    random_tree(&scratch.path("tree"), seed, true);
    scratch.sh(&format!(
        "{make}
         mkdir k
         mount -o ro,loop a.img k
         fwmount a.img m"
    ));
    assert_same_tree(&scratch.path("m/a.img.d"), &scratch.path("k"), true, make);
}

#[test]
fn ext_matches_the_kernel() {
    let options = [
        "-t ext2 -b 1024 -I 128 -O ^filetype",
        "-t ext3 -b 2048",
        "-t ext4 -b 1024 -g 1024 -N 900 -O meta_bg,^resize_inode,^flex_bg,64bit -E desc_size=256",
        "-t ext4 -b 4096 -O inline_data,^has_journal,metadata_csum_seed",
        "-t ext4 -b 4096 -O bigalloc,^64bit,^metadata_csum -C 16384",
    ];
    for (seed, options) in (1..).zip(options) {
        // e2fsck turns the large folder into a hashed one.
        let script = format!(
            "mke2fs -q {options} -d tree a.img 48M
             e2fsck -fyD a.img || [ $? = 1 ]"
        );
        assert_random_tree_matches_the_kernel(seed, &script);
    }
}

#[test]
fn ext4_with_64_kib_blocks_matches_its_source() {
    let scratch = Scratch::new();
    random_tree(&scratch.path("tree"), 6, true);
    scratch.sh("mke2fs -qF -t ext4 -b 65536 -O ^has_journal -d tree a.img 128M
                debugfs -w -R 'rmdir lost+found' a.img
                fwmount a.img m");
    assert_same_tree(&scratch.path("m/a.img.d"), &scratch.path("tree"), false, "64 KiB");
}

#[test]
fn erofs_matches_the_kernel() {
    let options = [
        "",
        "-zlz4 -Elegacy-compress",
        "-zlz4hc -T0",
        "-zlz4 -C65536",
        "-zlz4 -C16384 -Eztailpacking",
        "--chunksize=8192",
    ];
    for (seed, options) in (1..).zip(options) {
        assert_random_tree_matches_the_kernel(
            seed,
            &format!("mkfs.erofs --quiet {options} a.img tree"),
        );
    }
}

#[test]
fn newer_erofs_features_hold_the_same_files() {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "xz -dc {DATA}/erofs-lz4-big-tail.img.xz > a.img
         mkdir k
         mount -o ro,loop a.img k
         fwmount {DATA} m"
    ));
    for name in ["lz4-big-tail", "lz4-fragments-dedupe", "lzma", "deflate", "zstd"] {
        assert_same_tree(
            &scratch.path(&format!("m/by-name/erofs-{name}")),
            &scratch.path("k"),
            false,
            name,
        );
    }
}

#[test]
fn f2fs_matches_its_source() {
    // flexible_inline_xattr is left out. With it, sload.f2fs 1.15 writes large files that dump.f2fs
    // cannot read back.
    let variants = ["", "-O extra_attr,inode_checksum,sb_checksum", "-i"];
    for (seed, make) in (1..).zip(variants) {
        let scratch = Scratch::new();
        random_tree(&scratch.path("tree"), seed, false);
        scratch.sh(&format!(
            "truncate -s 128M a.img
             mkfs.f2fs -q {make} a.img
             sload.f2fs -P -f tree a.img || [ $? = 1 ]
             fwmount a.img m"
        ));
        assert_same_tree(&scratch.path("m/a.img.d"), &scratch.path("tree"), false, make);
    }
}

/// Debian's sload.f2fs cannot compress, so this turns a plain cluster into a compressed one.
#[test]
fn f2fs_compressed_clusters_decode() {
    let data = mixed(1, 4 * 4096);
    let scratch = Scratch::with("tree/the-file", &data);
    let mut image = pack_f2fs(&scratch, "-O extra_attr,compression");
    let inode =
        4096 * image.chunks(4096).rposition(|block| block[92..].starts_with(b"the-file")).unwrap();
    let slots = inode + 360 + usize::from(image[inode + 360]);
    let start = position(&image, &data[..64]);
    for (algorithm, packed) in
        [(1, filter("lz4 -ql", &data).split_off(8)), (2, filter("zstd -q", &data))]
    {
        let cluster = [le32(&[packed.len() as u32, 0, 0, 0, 0, 0]), packed].concat();
        let first = start as u32 / 4096;
        image[start..][..cluster.len()].copy_from_slice(&cluster);
        image[slots..][..16].copy_from_slice(&le32(&[u32::MAX - 1, first, first + 1, first + 2]));
        image[inode + 80] |= 4;
        image[inode + 392..][..2].copy_from_slice(&[algorithm, 2]);
        assert_same(&read(&open("a.img", image.clone()), "a.img.d/the-file"), &data);
    }
}

#[test]
fn f2fs_falls_back_to_the_other_checkpoint() {
    let scratch = Scratch::with("tree/file", "text");
    let image = pack_f2fs(&scratch, "");
    let first = 512 * 4096;
    for pack in [first, 2 * first] {
        let firmware = open("a.img", flipped(image.clone(), pack + 20));
        assert!(firmware.find("a.img.d").unwrap().names().is_ok());
    }
    scratch.write("bad.img", flipped(flipped(image, first + 20), 2 * first + 20));
    scratch.refused("fwmount bad.img m", &["neither f2fs checkpoint"]);
}

#[test]
fn every_package_gives_its_source_tree() {
    let scratch = with_firmware();
    for (package, images) in PACKAGES {
        for name in ["system", "vendor"].into_iter().filter(|name| images.contains(name)) {
            let diff =
                format!("diff -r --no-dereference -x lost+found fw/tree/{name} m/by-name/{name}/");
            scratch.while_mounted(&format!("fw/in/{package}"), &diff);
        }
    }
}

/// An ext4 image `a.img`, changed by debugfs `commands`.
fn edited_ext4(commands: &str) -> Scratch {
    let scratch = Scratch::with("tree/dir/good", "good");
    scratch.write("tree/dir/victim", noise(1, 5000));
    scratch.write("tree/app.apex", zip(&[("inner", DEFLATED, b"nested")]));
    scratch.write("commands", commands);
    scratch.sh("mke2fs -q -t ext4 -b 4096 -d tree a.img 16M
                debugfs -w -f commands a.img");
    scratch
}

#[test]
fn derived_names_answer_but_are_not_listed() {
    let scratch = edited_ext4("");
    scratch.sh("fwmount a.img m");
    assert_eq!(scratch.text("m/a.img.d/app.apex.d/inner"), "nested");
    assert_eq!(scratch.sh("ls m/a.img.d"), "app.apex\ndir\nlost+found\n");
}

#[test]
fn uninitialised_extents_read_as_zeros() {
    let scratch = edited_ext4(
        "write /dev/null reserved\n\
         fallocate reserved 0 3\n\
         sif reserved size 16384\n\
         zap_block -f reserved -p 85 1",
    );
    // debugfs exits with 0 when a command fails, and a hole would read as zeros too.
    assert_has(&scratch.sh("debugfs -R 'dump_extents reserved' a.img"), &["Uninit"]);
    assert_has(&scratch.sh("debugfs -R 'block_dump -f reserved 1' a.img"), &["5555 5555"]);
    scratch.sh("fwmount a.img m");
    assert_same(&scratch.read("m/a.img.d/reserved"), &[0; 16384]);
}

#[test]
fn files_may_share_their_blocks() {
    let scratch = edited_ext4(
        "write /dev/null twin\n\
         copy_inode dir/victim twin\n\
         feature shared_blocks",
    );
    scratch.sh("fwmount a.img m");
    assert_same(&scratch.read("m/a.img.d/twin"), &noise(1, 5000));
}

#[test]
fn a_bad_entry_costs_only_itself_and_is_reported_by_name() {
    for (commands, entry, cause) in [
        ("sif dir/victim flags 0x80800", "victim", "encrypted"),
        ("sif dir/victim block[0] 0", "victim", "extent header"),
        ("sif dir/victim block[5] 999999", "victim", "outside the file system"),
        ("sif dir/victim mode 0", "victim", "no type of file"),
        ("sif dir/victim checksum 1", "victim", "checksum"),
        ("ln dir dir/loop", "loop", "contains itself"),
        ("ln / dir/loop", "loop", "contains itself"),
    ] {
        let scratch = edited_ext4(commands);
        scratch.sh("fwmount --log-file log a.img m");
        assert_has(&scratch.sh("ls -f m/a.img.d/dir"), &[entry, "good"]);
        assert_eq!(scratch.text("m/a.img.d/dir/good"), "good");
        scratch.assert_eio(&format!("m/a.img.d/dir/{entry}"));
        assert_has(&scratch.text("log"), &[entry, cause]);
        scratch.refused("fwmount extract a.img a.img.d/dir -C out", &[entry, cause]);
        assert_eq!(scratch.read("out/dir/good"), b"good");
    }
}

#[test]
fn an_unknown_ext4_feature_is_refused_by_name() {
    edited_ext4("feature dirdata").refused("fwmount a.img m", &["dirdata"]);
}

#[test]
fn an_unknown_erofs_feature_is_refused_by_name() {
    let image = patched(images::erofs("", &[("file", noise(1, 5000))]), 1105, &[1]);
    Scratch::with("a.img", image).refused("fwmount a.img m", &["metabox"]);
}

#[test]
fn a_dirty_journal_gets_a_warning() {
    let ran = edited_ext4("feature needs_recovery").run("fwmount a.img m");
    assert_has(&ran.err, &["warning", "journal"]);
}

#[test]
fn an_ordinary_user_reads_what_only_root_could_on_the_device() {
    let scratch = edited_ext4(
        "sif dir mode 040700\nsif dir/good mode 0100000\nea_set dir/good security.selinux label",
    );
    let script = "user fwmount ../a.img m >/dev/null
                  user cat m/by-name/a/dir/good
                  user getfattr --only-values -n security.selinux m/by-name/a/dir/good";
    let ran = in_namespace(&scratch, "666", "", script);
    assert_eq!(ran.out, "goodlabel", "{}", ran.err);
}

#[test]
fn memory_does_not_grow_with_a_walk() {
    let scratch = Scratch::new();
    scratch.sh("mkdir -p tree/0
                touch tree/0/{1..1000}
                mkfs.erofs --quiet a.img tree
                for n in $(seq 200); do
                    ln a.img $n.img
                done
                fwmount *.img m");
    // Remounting makes the kernel drop this mount's unused entries, as memory pressure would.
    let walk = |images: &str| {
        scratch.sh(&format!(
            "for n in $(seq {images}); do
                 find m/$n.img.d -size +1
                 mount -i -o remount,ro m
             done"
        ));
        scratch.server_memory("m", "RssAnon")
    };
    let before = walk("1 110");
    let after = walk("111 200");
    assert!(after < before + 3 * MIB, "{before} grew to {after}");
}

#[test]
fn a_wiped_folder_block_is_not_an_empty_folder_even_in_a_sparse_image() {
    let scratch = edited_ext4("zap_block -f dir 0");
    scratch.sh("img2simg a.img b.img");
    scratch.refused("fwmount ls b.img b.img.d/dir", &["impossible length"]);
}

#[test]
fn a_failed_checksum_of_an_ext4_folder_shows() {
    assert_has(
        &edited_ext4("zap_block -f dir -o 32 -l 1 -p 65 0").run("fwmount ls a.img a.img.d/dir").err,
        &["fails its checksum"],
    );
}

#[test]
fn a_failed_checksum_of_an_f2fs_inode_shows() {
    let scratch = Scratch::with("tree/file", "inline text");
    let image = pack_f2fs(&scratch, "-O extra_attr,inode_checksum");
    let at = image.windows(11).rposition(|window| window == b"inline text").unwrap();
    assert_has(
        &try_read(&open("a.img", flipped(image, at)), "a.img.d/file").unwrap_err(),
        &["checksum"],
    );
}

#[test]
fn the_index_of_a_hashed_folder_that_the_kernel_made_gets_no_checksum_warning() {
    let scratch = Scratch::new();
    scratch.sh("mke2fs -q -t ext4 -b 1024 a.img 8M
                mkdir k
                mount -o loop a.img k
                mkdir k/d
                for n in $(seq 600); do
                    : > k/d/$(printf %0200d $n)
                done
                umount k
                e2fsck -fn a.img");
    // The kernel may leave the old tail of a block of names in the root of the index.
    let block = scratch.sh("debugfs -R 'bmap d 0' a.img").trim().parse::<usize>().unwrap();
    let mut image = scratch.read("a.img");
    image[block * 1024 + 1012..][..8].copy_from_slice(&[0, 0, 0, 0, 12, 0, 0, 0xde]);
    scratch.write("a.img", image);
    let ran = scratch.run("fwmount ls a.img a.img.d/d");
    assert_eq!((ran.out.lines().count(), &*ran.err), (600, ""));
}
