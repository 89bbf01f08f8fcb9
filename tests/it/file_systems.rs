//! ext4, EROFS and F2FS against the kernel, or against the folder that they were made from.

use crate::{
    common::{build::*, trees::*, *},
    packages::PACKAGES,
};

const DATA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data");

fn compare_with_kernel(seed: u64, make: &str) {
    let scratch = Scratch::new();
    random_tree(&scratch.path("tree"), seed, true);
    scratch.sh(&format!("{make}; mkdir k; mount -o ro,loop a.img k; fwmount a.img m"));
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
        compare_with_kernel(
            seed,
            &format!("mke2fs -q {options} -d tree a.img 48M; e2fsck -fyD a.img || [ $? = 1 ]"),
        );
    }
}

#[test]
fn ext4_with_64_kib_blocks_matches_its_source() {
    let scratch = Scratch::new();
    random_tree(&scratch.path("tree"), 6, true);
    scratch.sh("mke2fs -qF -t ext4 -b 65536 -O ^has_journal -d tree a.img 128M; debugfs -w -R 'rmdir lost+found' a.img; fwmount a.img m");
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
        compare_with_kernel(seed, &format!("mkfs.erofs --quiet {options} a.img tree"));
    }
}

#[test]
fn newer_erofs_features_hold_the_same_files() {
    let scratch = Scratch::new();
    scratch.sh(&format!("xz -dc {DATA}/erofs-lz4-big-tail.img.xz > a.img; mkdir k; mount -o ro,loop a.img k; fwmount {DATA} m"));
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
    // Not flexible_inline_xattr: with it, sload.f2fs 1.15 writes large files that dump.f2fs cannot read back.
    let variants = ["", "-O extra_attr,inode_checksum,sb_checksum", "-i"];
    for (seed, make) in (1..).zip(variants) {
        let scratch = Scratch::new();
        random_tree(&scratch.path("tree"), seed, false);
        scratch.sh(&format!("truncate -s 128M a.img; mkfs.f2fs -q {make} a.img; sload.f2fs -P -f tree a.img || [ $? = 1 ]; fwmount a.img m"));
        assert_same_tree(&scratch.path("m/a.img.d"), &scratch.path("tree"), false, make);
    }
}

/// Debian's sload.f2fs cannot compress, so this turns a plain cluster into a compressed one.
#[test]
fn f2fs_compressed_clusters_decode() {
    let data = mixed(1, 4 * 4096);
    let scratch = Scratch::with("tree/the-file", &data);
    scratch.sh("truncate -s 64M a.img; mkfs.f2fs -q -O extra_attr,compression a.img; sload.f2fs -f tree a.img || [ $? = 1 ]");
    let mut image = scratch.read("a.img");
    let inode =
        4096 * image.chunks(4096).rposition(|block| block[92..].starts_with(b"the-file")).unwrap();
    let (slots, start) =
        (inode + 360 + usize::from(image[inode + 360]), position(&image, &data[..64]));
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
    scratch.sh("truncate -s 64M a.img; mkfs.f2fs -q a.img; sload.f2fs -f tree a.img || [ $? = 1 ]");
    let (image, first) = (scratch.read("a.img"), 512 * 4096);
    for pack in [first, 2 * first] {
        assert!(
            open("a.img", flipped(image.clone(), pack + 20))
                .find("a.img.d")
                .unwrap()
                .names()
                .is_ok()
        );
    }
    scratch.write("bad.img", flipped(flipped(image, first + 20), 2 * first + 20));
    scratch.refused("fwmount bad.img m", &["neither f2fs checkpoint"]);
}

#[test]
fn every_package_gives_its_source_tree() {
    let scratch = with_firmware();
    for (package, images) in PACKAGES {
        for name in ["system", "vendor"].into_iter().filter(|name| images.contains(name)) {
            scratch.sh(&format!("fwmount fw/in/{package} m; diff -r --no-dereference -x lost+found fw/tree/{name} m/by-name/{name}/; fwmount unmount m"));
        }
    }
}

/// An ext4 image `a.img`, changed by debugfs `commands`.
fn edited(commands: &str) -> Scratch {
    let scratch = Scratch::with("tree/dir/good", "good");
    scratch.write("tree/dir/victim", noise(1, 5000));
    scratch.write("tree/app.apex", zip(&[("inner", DEFLATED, b"nested")]));
    scratch.write("commands", commands);
    scratch.sh("mke2fs -q -t ext4 -b 4096 -d tree a.img 16M; debugfs -w -f commands a.img");
    scratch
}

#[test]
fn derived_names_answer_but_are_not_listed() {
    assert_eq!(
        edited("").sh("fwmount a.img m >/dev/null; cd m/a.img.d; cat app.apex.d/inner; echo '' *"),
        "nested app.apex dir lost+found\n"
    );
}

#[test]
fn uninitialised_extents_read_as_zeros_and_shared_blocks_twice() {
    let scratch = edited(
        "write /dev/null reserved\nfallocate reserved 0 3\nsif reserved size 16384\nzap_block -f reserved -p 85 1\n\
                          write /dev/null twin\ncopy_inode dir/victim twin\nfeature shared_blocks",
    );
    scratch.sh("fwmount a.img m");
    assert_same(&scratch.read("m/a.img.d/reserved"), &[0; 16384]);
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
        let scratch = edited(commands);
        assert_has(
            &scratch
                .sh("fwmount --log-file log a.img m; ls -f m/a.img.d/dir; cat m/a.img.d/dir/good"),
            &[entry, "good"],
        );
        scratch.assert_eio(&format!("m/a.img.d/dir/{entry}"));
        assert_has(&scratch.text("log"), &[entry, cause]);
        scratch.refused("fwmount extract a.img a.img.d/dir -C out", &[entry, cause]);
        assert_eq!(scratch.read("out/dir/good"), b"good");
    }
}

#[test]
fn unknown_features_are_refused_by_name_and_a_dirty_journal_warned_of() {
    edited("feature dirdata").refused("fwmount a.img m", &["dirdata"]);
    assert_has(
        &edited("feature needs_recovery").run("fwmount a.img m").err,
        &["warning", "journal"],
    );
    let scratch = edited("");
    scratch.refused(r"mkfs.erofs --quiet b.img tree; printf '\x01' | dd of=b.img bs=1 seek=1105 conv=notrunc; fwmount b.img m", &["metabox"]);
}

#[test]
fn an_ordinary_user_reads_what_only_root_could_on_the_device() {
    let scratch = edited(
        "sif dir mode 040700\nsif dir/good mode 0100000\nea_set dir/good security.selinux label",
    );
    let script = "user fwmount ../a.img m >/dev/null
                  user cat m/by-name/a/dir/good; user getfattr --only-values -n security.selinux m/by-name/a/dir/good";
    let ran = crate::life_cycle::in_namespace(&scratch, "666", "", script);
    assert_eq!(ran.out, "goodlabel", "{}", ran.err);
}

#[test]
fn memory_does_not_grow_with_a_walk() {
    let scratch = Scratch::new();
    scratch
        .sh("mkdir -p tree/0; (cd tree/0; seq 1000 | xargs touch); mkfs.erofs --quiet a.img tree
                for n in $(seq 200); do ln a.img $n.img; done; fwmount *.img m");
    // Remounting makes the kernel drop this mount's unused entries, as memory pressure would.
    let walk = |images: &str| {
        scratch.sh(&format!(
            "for n in $(seq {images}); do find m/$n.img.d -size +1; mount -i -o remount,ro m; done"
        ));
        scratch.server_memory("m", "RssAnon")
    };
    let (before, after) = (walk("1 110"), walk("111 200"));
    assert!(after < before + 3 * MIB, "{before} grew to {after}");
}

#[test]
fn ramdisks_concatenate_replace_and_keep_hard_links() {
    let scratch = Scratch::with("one/init", "old");
    scratch.write("two/init", "new");
    scratch.write("two/etc/a", "linked");
    scratch.sh("ln two/etc/a two/etc/b; ln -s /etc/a one/link; mknod one/null c 1 3; chown 1000:2000 two/init; chmod 750 two/init
                for name in one two; do (cd $name; find . | cpio --quiet -o -H newc) > $name.cpio; done");
    for pack in [
        "cat one.cpio two.cpio",
        "gzip -c one.cpio two.cpio",
        "lz4 -lc one.cpio; gzip -c two.cpio",
        "cat one.cpio; xz -c two.cpio",
        "gzip -c one.cpio; cat two.cpio",
    ] {
        let shown = scratch.sh(&format!(
            "({pack}) > ramdisk; mkbootimg --header_version 3 --kernel one/init --ramdisk ramdisk -o boot.img; fwmount boot.img m >/dev/null
             (cd m/ramdisk.d; cat init etc/a; test etc/a -ef etc/b; stat -c ' %a %u:%g' init; stat -c '%t,%T' null; echo *)
             fwmount cat boot.img ramdisk.d/link; fwmount unmount m"
        ));
        assert_eq!(shown, "newlinked 750 1000:2000\n1,3\netc init link null\nlinked", "{pack}");
    }
}

#[test]
fn a_wiped_folder_block_is_not_an_empty_folder_even_in_a_sparse_image() {
    edited("zap_block -f dir 0")
        .refused("img2simg a.img b.img; fwmount ls b.img b.img.d/dir", &["impossible length"]);
}

#[test]
fn failed_checksums_of_an_ext4_folder_and_an_f2fs_inode_show() {
    assert_has(
        &edited("zap_block -f dir -o 32 -l 1 -p 65 0").run("fwmount ls a.img a.img.d/dir").err,
        &["fails its checksum"],
    );
    let scratch = Scratch::with("tree/file", "inline text");
    scratch.sh("truncate -s 64M a.img; mkfs.f2fs -q -O extra_attr,inode_checksum a.img; sload.f2fs -f tree a.img || [ $? = 1 ]");
    let image = scratch.read("a.img");
    let at = image.windows(11).rposition(|window| window == b"inline text").unwrap();
    assert_has(
        &try_read(&open("a.img", flipped(image, at)), "a.img.d/file").unwrap_err(),
        &["checksum"],
    );
}

#[test]
fn the_index_of_a_hashed_folder_that_the_kernel_made_gets_no_checksum_warning() {
    let scratch = Scratch::new();
    scratch.sh("mke2fs -q -t ext4 -b 1024 a.img 8M; mkdir k; mount -o loop a.img k; mkdir k/d
                for n in $(seq 600); do : > k/d/$(printf %0200d $n); done; umount k; e2fsck -fn a.img");
    // The kernel may leave the old tail of a block of names in the root of the index.
    let block = scratch.sh("debugfs -R 'bmap d 0' a.img").trim().parse::<usize>().unwrap();
    let mut image = scratch.read("a.img");
    image[block * 1024 + 1012..][..8].copy_from_slice(&[0, 0, 0, 0, 12, 0, 0, 0xde]);
    scratch.write("a.img", image);
    let ran = scratch.run("fwmount ls a.img a.img.d/d");
    assert_eq!((ran.out.lines().count(), &*ran.err), (600, ""));
}
