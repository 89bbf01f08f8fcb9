//! A kernel is told by its contents, and gives its banner and its configuration.

use crate::common::*;

const BANNER: &str = "Linux version 3.10.0-example (someone@example) #1 SMP\n";

fn config() -> String {
    (0..2000).map(|number| format!("CONFIG_NUMBER_{number}=y\n")).collect()
}

/// A zImage for ARM, packed with `packer`.
fn z_image(packer: &str) -> Vec<u8> {
    let config = filter("gzip -n", config().as_bytes());
    let inner = [&mixed(1, 600_000), BANNER.as_bytes(), b"IKCFG_ST", &config, b"IKCFG_ED"].concat();
    [patched(vec![0; 2048], 0x24, b"\x18\x28\x6f\x01"), filter(packer, &inner)].concat()
}

#[test]
fn a_kernel_is_read_under_any_name_and_in_lzo() {
    for packer in ["gzip", "lzop -1", "lzop -9", "lzop --crc32"] {
        let scratch = Scratch::with("from-the-phone.bin", z_image(packer));
        let file = |name| scratch.cat(&format!("from-the-phone.bin {name}"));
        assert_eq!(file("version"), BANNER.as_bytes());
        assert_same(&file("config"), config().as_bytes());
    }
}

#[test]
fn damage_in_lzo_gives_no_banner() {
    let sound = z_image("lzop -1");
    assert_eq!(Scratch::with("kernel", &sound).cat("kernel version"), BANNER.as_bytes());
    let damaged = flipped(sound.clone(), position(&sound, b"3.10.0"));
    let ran = Scratch::with("kernel", damaged).run("fwmount cat kernel version");
    assert_eq!((ran.status, ran.out.as_str()), (1, ""));
}
