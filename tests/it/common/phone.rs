//! A small phone: the trees of its partitions, and their images.

use super::Scratch;

/// Makes the trees in `t/`. The system partition is the root, and has two APEXes.
const TREES: &str = r#"
    mkdir -p t/system/{system/{bin,etc/init,apex},vendor,product,apex} t/vendor/{bin,etc} t/product/etc
    mkdir -p t/my_product/etc t/ramdisk module/bin
    cat > t/system/system/build.prop <<END
ro.product.system.brand=generic
ro.product.system.device=generic
ro.product.system.model=mainline
ro.build.id=UP1A
ro.build.type=user
ro.build.tags=release-keys
ro.build.version.incremental=77
ro.build.version.release=14
ro.build.version.security_patch=2024-03-05
ro.build.date=Tue Mar  5 10:00:00 UTC 2024
END
    printf 'ro.product.vendor.%s\n' brand=acme device=wren name=wren_eea model=Base > t/vendor/build.prop
    echo 'ro.product.product.model=Wren 5' > t/product/etc/build.prop
    echo shell > t/system/system/bin/sh
    echo 'service a' > t/system/system/etc/init/a.rc
    echo 'service b' > t/vendor/etc/b.rc
    echo tool > t/vendor/bin/tool
    echo own > t/my_product/etc/own.xml
    echo init > t/ramdisk/init
    seq 200000 > t/vendor/etc/large
    seq 300000 > t/system/system/etc/large
    chown 1000:2000 t/vendor/bin/tool
    chmod 4750 t/vendor/bin/tool
    ln -s /system/bin t/system/bin
    ln -s /vendor/bin/tool t/system/system/bin/tool
    ln -s /apex/com.example.plain/bin/run t/system/system/bin/run
    ln -s ../../../../etc/passwd t/vendor/bin/out

    for name in plain packed; do
        echo $name > module/bin/run
        printf '{"name": "com.example.%s", "version": 1}' $name > apex_manifest.json
        mkfs.erofs --quiet apex_payload.img module >/dev/null
        zip -q0 $name.apex apex_manifest.json apex_payload.img
    done
    mv plain.apex t/system/system/apex/com.vendor.other.apex
    mv packed.apex original_apex
    zip -q t/system/system/apex/packed.capex apex_manifest.json original_apex
    { echo 'Linux version 6.1.25-test (a@b) (clang) #1 SMP'; head -c 5000 /dev/zero; } > t/kernel
"#;

/// A scratch folder with the trees in `t/`, and their images in `old/`.
pub fn with_phone() -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(TREES);
    label(&scratch, "t/vendor/bin/tool", "u:object_r:tool_exec:s0");
    pack(&scratch, "t", "old");
    scratch
}

pub fn label(scratch: &Scratch, path: &str, label: &str) {
    set_xattr(scratch, path, "security.selinux", label.as_bytes());
}

pub fn set_xattr(scratch: &Scratch, path: &str, name: &str, value: &[u8]) {
    rustix::fs::setxattr(scratch.path(path), name, value, rustix::fs::XattrFlags::empty()).unwrap();
}

/// Packs the trees in the folder `trees` into images in the folder `images`.
pub fn pack(scratch: &Scratch, trees: &str, images: &str) {
    scratch.sh(&format!(
        "rm -rf {images}
         mkdir {images}
         mke2fs -q -t ext4 -b 4096 -O ^has_journal -d {trees}/system {images}/system.img 6M >/dev/null
         for name in vendor product my_product; do
             mkfs.erofs --quiet -zlz4 {images}/$name.img {trees}/$name >/dev/null
         done
         (cd {trees}/ramdisk && find . | sort | cpio --quiet -o -H newc | gzip -n) > ramdisk
         mkbootimg --header_version 1 --pagesize 4096 --kernel {trees}/kernel --ramdisk ramdisk \
             $(cat {trees}/boot-options 2>/dev/null) -o {images}/boot.img"
    ));
}
