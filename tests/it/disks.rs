//! Whole disks and evidence files, as sgdisk, sfdisk and ewfacquire make them.

use crate::common::{images::super_of, *};

fn boot() -> Vec<u8> {
    noise(1, 32 << 10)
}

/// A disk of 4 MiB with a GPT: `boot` at 1 MiB, and at 2 MiB a `super` that holds `system`.
fn with_gpt(sector_size: usize) -> Scratch {
    let scratch = Scratch::with("boot", boot());
    scratch.write("super", super_of(&[("system", &noise(2, 8192))]));
    scratch.sh(&format!(
        "truncate -s 4M disk
         device=$(losetup --find --show --sector-size {sector_size} disk)
         trap 'losetup -d $device' EXIT
         sgdisk -n 1:1M:+32K -c 1:boot -n 2:2M:0 -c 2:super $device
         dd if=boot of=$device bs=1M seek=1 conv=fsync status=none
         dd if=super of=$device bs=1M seek=2 conv=fsync status=none"
    ));
    scratch
}

#[test]
fn a_gpt_gives_its_partitions_and_those_in_its_super() {
    for sector_size in [512, 4096] {
        let scratch = with_gpt(sector_size);
        assert_same(&scratch.cat("disk by-name/boot.img"), &boot());
        assert_same(&scratch.cat("disk by-name/system.img"), &noise(2, 8192));
        scratch.sh("fwmount verify disk");
    }
}

#[test]
fn the_backup_gpt_stands_in_for_a_damaged_primary() {
    for sector_size in [512, 4096] {
        let scratch = with_gpt(sector_size);
        let start_of_boot = 2 * sector_size + 33;
        scratch.write("disk", flipped(scratch.read("disk"), start_of_boot));
        assert_same(&scratch.cat("disk by-name/boot.img"), &boot());
        scratch.assert_status("disk", "gpt-checksum", "failed");
    }
}

#[test]
fn a_dump_that_ends_early_gives_the_partitions_that_are_whole() {
    let scratch = with_gpt(512);
    scratch.sh("truncate -s 1500K disk");
    assert_same(&scratch.cat("disk by-name/boot.img"), &boot());
    scratch.refused("fwmount cat disk by-name/super.img", &["truncated"]);
}

#[test]
fn a_gpt_without_its_disk_is_no_disk() {
    let scratch = with_gpt(512);
    scratch.sh("truncate -s 17K disk");
    scratch.refused("fwmount ls disk", &["without its disk"]);
}

/// A disk of noise with one primary partition, and two logical ones in an extended one.
fn with_mbr() -> Scratch {
    let scratch = Scratch::with("disk", noise(1, 6 * MIB));
    scratch.write("layout", "label: dos\n2048,100,83\n4096,8000,5\n6144,200,83\n10240,300,c\n");
    scratch.sh("sfdisk -q disk < layout");
    scratch
}

#[test]
fn an_mbr_gives_primary_and_logical_partitions() {
    let scratch = with_mbr();
    let disk = scratch.read("disk");
    assert_eq!(scratch.ls("disk disk.d"), "p1.img p5.img p6.img");
    for (name, start, sectors) in [("p1", 2048, 100), ("p5", 6144, 200), ("p6", 10_240, 300)] {
        assert_same(
            &scratch.cat(&format!("disk by-name/{name}.img")),
            &disk[start * 512..][..sectors * 512],
        );
    }
}

#[test]
fn a_chain_of_extended_records_that_loops_is_reported() {
    let scratch = with_mbr();
    let start_of_next_record = 4096 * 512 + 446 + 16 + 8;
    scratch.write("disk", patched(scratch.read("disk"), start_of_next_record, &[0; 4]));
    assert_has(&scratch.findings("disk", "structure")[0].1, &["leads back to itself"]);
}

#[test]
fn a_boot_signature_alone_makes_no_disk() {
    let scratch = Scratch::with("a", patched(noise(1, MIB), 510, &[0x55, 0xaa]));
    scratch.refused("fwmount ls a", &["not recognised"]);
}

/// A disk whose end is no whole chunk, and of which only some chunks compress.
fn acquired_disk() -> Vec<u8> {
    [noise(1, 2 * MIB), mixed(2, MIB), vec![0; MIB + 512]].concat()
}

fn acquired(options: &str) -> Scratch {
    let scratch = Scratch::with("disk", acquired_disk());
    scratch.sh(&format!("ewfacquire -u -q -t phone {options} $PWD/disk"));
    scratch
}

#[test]
fn an_evidence_file_reads_as_the_disk_and_its_hashes_hold() {
    for options in
        ["-c fast -f encase6 -d sha1", "-c none -f encase5", "-c best -f ftk", "-f encase1"]
    {
        let scratch = acquired(options);
        assert_same(&scratch.cat("phone.E01 by-name/phone.img"), &acquired_disk());
        scratch.assert_status("phone.E01", "ewf-hash", "passed");
    }
}

#[test]
fn any_segment_brings_in_the_others() {
    let scratch = acquired("-c fast -S 1MiB");
    for segment in ["phone.E01", "phone.E03"] {
        assert_same(&scratch.cat(&format!("{segment} by-name/phone.img")), &acquired_disk());
        scratch.assert_status(segment, "ewf-hash", "passed");
    }
}

#[test]
fn a_missing_segment_is_named_and_salvage_reads_up_to_it() {
    let scratch = acquired("-c fast -S 1MiB");
    scratch.sh("rm phone.E02");
    scratch.refused("fwmount ls phone.E01", &["phone.E02 is missing"]);
    scratch.while_mounted("--salvage phone.E01", "cmp -n 500000 disk m/phone.img.raw");
    scratch.refused("fwmount cat --salvage phone.E01 phone.img.raw", &["phone.E02 is missing"]);
}

#[test]
fn a_segment_of_another_disk_is_refused() {
    let scratch = acquired("-c fast -S 1MiB");
    scratch.sh("truncate -s 5M disk
                ewfacquire -u -q -t other -c fast -S 1MiB $PWD/disk
                mv other.E02 phone.E02");
    scratch.refused("fwmount ls phone.E01", &["phone.E02", "another acquisition"]);
}

#[test]
fn a_damaged_chunk_of_evidence_gives_an_error_and_fails_verify() {
    for options in ["-c none", "-c fast"] {
        let scratch = acquired(options);
        let file = scratch.read("phone.E01");
        scratch.write("phone.E01", flipped(file.clone(), file.len() - 200_000));
        scratch.refused("fwmount cat phone.E01 phone.E01.raw", &["E01 chunk"]);
        scratch.assert_status("phone.E01", "ewf-hash", "failed");
    }
}

#[test]
fn an_mbr_counts_before_what_an_earlier_use_has_left() {
    for earlier_use in ["sgdisk -n 1:3M:+32K -c 1:stale disk", "mke2fs -q -t ext2 disk"] {
        let scratch = Scratch::with("table", &with_mbr().read("disk")[..512]);
        scratch
            .sh(&format!("truncate -s 6M disk; {earlier_use}; dd if=table of=disk conv=notrunc"));
        assert_same(&scratch.cat("disk by-name/p1.img"), &scratch.read("disk")[MIB..][..51_200]);
    }
}

#[test]
fn an_extended_partition_without_an_end_may_span_the_others() {
    let scratch = with_mbr();
    scratch.write("layout", "label: dos\n2048,4000,5\n8192,100,83\n4096,200,83\n");
    scratch.sh("sfdisk -q disk < layout");
    let size_of_first_entry = 446 + 12;
    let disk = patched(scratch.read("disk"), size_of_first_entry, &[0xff; 4]);
    scratch.write("disk", &disk);
    assert_same(&scratch.cat("disk by-name/p2.img"), &disk[4 * MIB..][..100 * 512]);
    assert_same(&scratch.cat("disk by-name/p5.img"), &disk[2 * MIB..][..200 * 512]);
}

#[test]
fn the_last_chunk_may_be_longer_than_the_disk() {
    for level in ["none", "best"] {
        let source = mixed(1, 100 * 512 + 77);
        let scratch = Scratch::with("disk", &source);
        scratch.sh(&format!("ewfacquire -u -q -t phone -c {level} $PWD/disk"));
        assert_same(&scratch.cat("phone.E01 phone.E01.raw"), &source[..100 * 512]);
    }
}

#[test]
fn verify_checks_the_sections_that_reading_passes_over() {
    let scratch = acquired("-c fast -f encase6");
    scratch.assert_status("phone.E01", "ewf-sections", "passed");
    let sound = scratch.read("phone.E01");
    for section in [&b"header2\0"[..], b"table2\0"] {
        let in_its_body = position(&sound, section) + 76 + 30;
        scratch.write("phone.E01", flipped(sound.clone(), in_its_body));
        scratch.assert_status("phone.E01", "ewf-sections", "failed");
    }
}
