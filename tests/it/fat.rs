//! FAT file systems, as mtools writes them.

use crate::common::*;

/// The image `modem.img` of the folder `tree`, in which one file is fragmented.
fn formatted(size: &str, options: &str) -> Scratch {
    let scratch = Scratch::with("tree/image/modem.mdt", noise(1, 70_000));
    scratch.write("tree/image/A long name, with ümlauts and 日本語.b00", noise(2, 3000));
    scratch.write("tree/README", "");
    for number in 0..100 {
        scratch.write(&format!("tree/many/the file {number}"), number.to_string());
    }
    scratch.sh(&format!(
        "truncate -s {size} modem.img
         mformat -i modem.img -v MODEM {options} ::
         mcopy -i modem.img tree/many/*9 ::
         mdel -i modem.img '::*[1357]9'
         mcopy -s -i modem.img tree/image tree/many tree/README ::
         mdel -i modem.img '::*9'"
    ));
    scratch
}

#[test]
fn each_width_reads_as_mtools_wrote_it() {
    for (bits, size, options) in
        [(12, "1M", "-c 1"), (16, "8M", "-c 1"), (16, "32M", "-S 5 -c 1"), (32, "40M", "-F -c 1")]
    {
        let scratch = formatted(size, options);
        assert_eq!(scratch.json("fwmount info --json modem.img")["layers"][0]["bits"], bits);
        scratch.while_mounted("modem.img", "diff -r tree m/by-name/modem/");
    }
}

#[test]
fn an_image_without_its_unused_end_is_sound() {
    let scratch = formatted("8M", "-c 1");
    scratch.sh("truncate -s 1M modem.img");
    scratch.while_mounted("modem.img", "diff -r tree m/by-name/modem/");
    assert_eq!(scratch.findings("modem.img", "structure"), []);
}

#[test]
fn an_image_that_is_cut_inside_a_file_says_so() {
    let scratch = formatted("8M", "-c 1");
    let image = scratch.read("modem.img");
    let in_file = position(&image, &noise(1, 70_000)[60_000..60_064]);
    scratch.write("modem.img", &image[..in_file]);
    scratch.refused("fwmount cat modem.img by-name/modem/image/modem.mdt", &["truncated"]);
    scratch.assert_status("modem.img", "structure", "failed");
}

#[test]
fn a_chain_that_runs_in_a_circle_is_an_error() {
    let scratch = Scratch::with("file", noise(1, 5000));
    scratch.sh("truncate -s 8M modem.img
                mformat -i modem.img -c 1 ::
                mcopy -i modem.img file ::");
    let entry_of_cluster_4 = 512 + 2 * 4;
    scratch.write("modem.img", patched(scratch.read("modem.img"), entry_of_cluster_4, &[2, 0]));
    scratch.refused("fwmount cat modem.img by-name/modem/file", &["circle"]);
}
