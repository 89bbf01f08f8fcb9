//! Many readers at once.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use rustix::fs::{Advice, fadvise};

use crate::common::{payload::*, *};

/// Compares a random range of `file` with `data`.
fn assert_random_range(file: &File, data: &[u8], rng: &mut Rng) {
    let offset = rng.below(data.len() - 70_000);
    let mut buffer = vec![0; rng.below(70_000)];
    // Otherwise the kernel would soon answer everything itself.
    fadvise(file, offset as u64 & !0xffff, (MIB as u64).try_into().ok(), Advice::DontNeed).unwrap();
    file.read_exact_at(&mut buffer, offset as u64).unwrap();
    assert_same(&buffer, &data[offset..][..buffer.len()]);
}

#[test]
fn thirty_two_readers_over_nested_layers_and_an_unmount_under_them() {
    let data = mixed(1, 20 * MIB);
    let scratch = Scratch::with("raw", lp::simple("odm_a", &data));
    scratch.write("payload.bin", payload(&[full("oem", &data, MIB)]));
    scratch.sh("img2simg raw super.img
                lz4 -q -B5 super.img super.img.lz4
                tar cf AP.tar super.img.lz4
                zip -q1 a.zip AP.tar payload.bin
                fwmount --cache-size 64K --log-file log a.zip m");
    let server = scratch.server("m");
    let reads = AtomicUsize::new(0);
    let paths = ["m/by-name/odm.img", "m/by-name/oem.img"];
    let files: Vec<_> = (0..32).map(|n| File::open(scratch.path(paths[n % 2])).unwrap()).collect();
    std::thread::scope(|scope| {
        for (seed, file) in (0..).zip(files) {
            let data = &data;
            let reads = &reads;
            scope.spawn(move || {
                let mut rng = Rng(seed);
                for _ in 0..40 {
                    assert_random_range(&file, data, &mut rng);
                    reads.fetch_add(1, Relaxed);
                }
            });
        }
        wait_until(|| reads.load(Relaxed) > 500);
        scratch.sh("fwmount unmount --lazy m");
    });
    wait_for_exit(server);
    assert_eq!(scratch.text("log"), "");
    assert!(!scratch.path("m").exists());
}
