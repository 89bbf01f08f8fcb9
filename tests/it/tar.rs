use crate::common::{build::*, *};

#[test]
fn gnu_and_pax_archives_equal_their_source() {
    let scratch = Scratch::with(&format!("tree/{}/{}", "é".repeat(100), "n".repeat(200)), "long");
    scratch.write("tree/file", noise(1, 5000));
    scratch.sh(&format!(
        "cd tree; ln file hard; ln -s {} link; touch -d @1234567891 file; chmod 751 file
         for n in $(seq 40); do echo $n | dd of=holes bs=64K seek=$((n * 2)) status=none; done; truncate -s 9M holes",
        "t".repeat(300)
    ));
    for options in [
        "-H gnu",
        "-H pax",
        "-S -H gnu",
        "-S -H pax",
        "-S -H pax --sparse-version 0.0",
        "-S -H pax --sparse-version 0.1",
    ] {
        let shown = scratch.sh(&format!(
            "tar {options} -cf a.tar -C tree .; fwmount a.tar m >/dev/null; diff -r --no-dereference -x by-name tree m
             test m/file -ef m/hard; stat -c '%a %Y %h' m/file; fwmount unmount m"
        ));
        assert_eq!(shown, "751 1234567891 2\n", "{options}");
    }
}

#[test]
fn a_zip_near_the_end_does_not_fool_detection() {
    let scratch = Scratch::with("inner.zip", zip(&[("inside", STORED, b"text")]));
    let listed = scratch.sh(
        "tar -b1 -cf a.tar inner.zip; md5sum a.tar >> a.tar; fwmount a.tar m >/dev/null; echo m/*",
    );
    assert_eq!(listed, "m/by-name m/inner.zip m/inner.zip.d\n");
    assert_eq!(
        scratch.json("fwmount info --json a.tar")["layers"][0]["md5"],
        scratch.sh("tail -c 40 a.tar | head -c 32")
    );
}

#[test]
fn the_last_of_two_members_keeps_the_name() {
    let script = "echo 1 > a; tar cf a.tar a; echo 2 > a; tar rf a.tar a; fwmount a.tar m >/dev/null; cat m/a m/a~1";
    assert_eq!(Scratch::new().sh(script), "2\n1\n");
}

#[test]
fn damage_is_refused_with_its_place() {
    let scratch = Scratch::with("a", noise(1, 5000));
    scratch.sh("cp a b; tar cf a.tar a b; head -c 8000 a.tar > cut.tar; gzip -k cut.tar");
    scratch.refused("fwmount cut.tar m", &["tar header at byte 0x1600", "truncated"]);
    scratch.write("bad.tar", flipped(scratch.read("a.tar"), 0x1600));
    scratch.refused("fwmount bad.tar m", &["tar header at byte 0x1600", "checksum"]);
    scratch.sh("fwmount cut.tar.gz m");
    scratch.assert_eio("m/cut.tar.d/b");
}

#[test]
fn hard_links_work_between_absolute_paths_and_between_containers() {
    let scratch = Scratch::with("a.zip", zip(&[("inside", STORED, b"text")]));
    let listed =
        scratch.sh("ln a.zip b.zip; tar -Pcf a.tar $PWD/a.zip $PWD/b.zip; fwmount ls -R a.tar");
    assert_has(&listed, &["a.zip.d/inside", "b.zip.d/inside"]);
}
