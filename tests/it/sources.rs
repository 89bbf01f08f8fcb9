//! The text that is derived from device trees and kernels.

use crate::common::{build::*, *};

/// Values that a careless decompiler takes for strings, or writes so that they read back otherwise.
fn awkward_values() -> Vec<Vec<u8>> {
    let mut values: Vec<Vec<u8>> = [
        &b""[..],
        b"\0",
        b"\0\0\0\0",
        b"a\x000\0",
        b"a\x0012\x007\0",
        b"a\0\0b\0",
        b"\"\\\0",
        b"a\n\t\0",
        b"abc",
        b"\xc3\xa9\0",
        b"/*a*/\0",
        b"\0a\0",
    ]
    .map(Vec::from)
    .into();
    let mut rng = Rng(1);
    let random = |_| (0..rng.below(13)).map(|_| b"\0\0a07x\\\"\n\xff"[rng.below(10)]).collect();
    values.extend((0..400).map(random));
    values
}

#[test]
fn dtc_compiles_the_source_back_to_the_same_blob() {
    let property = |(index, value): (usize, &Vec<u8>)| {
        let bytes: String = value.iter().map(|byte| format!("{byte:02x}")).collect();
        format!("p{index} = [{bytes}];")
    };
    let properties: String = awkward_values().iter().enumerate().map(property).collect();
    let source = format!(
        "/dts-v1/; /memreserve/ 0x1000 0x20; / {{ a@1,2 {{ {properties} b-c {{ }}; }}; }};"
    );
    let blob = filter("dtc -q -I dts -O dtb", source.as_bytes());
    let scratch = Scratch::with("dtbo.img", dt_table(0, &[(blob.clone(), 0)]));
    assert_same(&filter("dtc -q -I dts -O dtb", &scratch.cat("dtbo.img 00.dts")), &blob);
    assert_eq!(scratch.sh("fwmount extract dtbo.img -C out; ls out"), "00.dtb\n");
}

#[test]
fn a_kernel_gives_its_banner_and_configuration_under_each_compression() {
    let banner = "Linux version 5.10.1-test (a@b) (clang 12) #1 SMP PREEMPT\n";
    let config = b"CONFIG_ARM64=y\n# CONFIG_X is not set\n";
    let packed = filter("gzip -n", config);
    let image = [
        &mixed(1, MIB - 10)[..],
        b"Linux version %s\0",
        banner.as_bytes(),
        b"\0",
        &mixed(2, MIB),
        b"IKCFG_ST",
        &packed,
        b"IKCFG_ED",
    ]
    .concat();
    // This starts as an ARM zImage does.
    let decompressor = patched(noise(3, 9000), 0x24, &le32(&[0x016f_2818]));
    for (stub, compressor) in [
        (&[][..], "cat"),
        (&[], "gzip"),
        (&[], "lz4 -l"),
        (&[], "lz4"),
        (&[], "zstd"),
        (&[], "xz"),
        (&[], "bzip2"),
        (&decompressor, "gzip"),
        (&decompressor, "xz --check=crc32"),
    ] {
        let scratch = Scratch::with("kernel", [stub, &filter(compressor, &image)].concat());
        scratch.sh("mkbootimg --kernel kernel -o boot.img");
        assert_eq!(scratch.cat("boot.img kernel.d/version"), banner.as_bytes(), "{compressor}");
        assert_eq!(scratch.cat("boot.img kernel.d/config"), config, "{compressor}");
    }
}
