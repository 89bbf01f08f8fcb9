//! The page cache serves every reader, unless the reader or the mount asks otherwise.

use crate::common::{build::*, *};

/// How many requests the server answers while `reader` reads 2000 blocks of 512 bytes.
fn requests(mount_options: &str, reader: &str) -> usize {
    let scratch = Scratch::with("a.img", sparse(&[Chunk::Fill(100_000, [7; 4])]));
    scratch.sh(&format!(
        "fwmount {mount_options} a.img m
         {reader}"
    ));
    scratch.server_figure("m", "io", "syscw")
}

const REDIRECTED: &str = "dd count=2000 < m/a.img.raw > /dev/null";

#[test]
fn small_reads_by_any_program_go_through_the_page_cache() {
    assert!(requests("", REDIRECTED) < 100);
    assert!(requests("--kernel-cache", REDIRECTED) < 100);
}

#[test]
fn o_direct_and_direct_io_go_past_it() {
    assert!(requests("", "dd count=2000 iflag=direct if=m/a.img.raw of=/dev/null") >= 2000);
    assert!(requests("--direct-io", REDIRECTED) >= 2000);
}
