//! Zip archives, from other tools and with every oddity.

use fwmount::Options;

use crate::common::{build::*, *};

#[test]
fn zips_from_other_tools_equal_their_source() {
    let scratch = Scratch::with("tree/folder/big", mixed(1, 3 * MIB));
    scratch.write("tree/é ü", "accents");
    scratch.write("tree/empty", "");
    for make in [
        "zip -qry ../a.zip .",
        "zip -qry0 -fz ../a.zip .",
        "zip -qr - . | cat > ../a.zip",
        "zip -qry -Z bzip2 ../a.zip .; echo comment | zip -qz ../a.zip",
        "zip -qry -fz ../b.zip .; cat /bin/true ../b.zip > ../a.zip",
        "zip -qry ../c.zip .; cat /bin/true ../c.zip > ../a.zip; zip -qA ../a.zip",
        "zip -qry ../a.zip .; head -c 3000 /dev/zero >> ../a.zip",
        "7zz a -tzip -mm=xz -mx1 ../a.zip .",
        "7zz a -tzip -mm=lzma -mx1 ../a.zip .",
    ] {
        scratch.sh(&format!(
            "rm -f a.zip
             cd tree
             {make}"
        ));
        scratch.while_mounted("a.zip", "diff -r -x by-name tree m");
    }
}

#[test]
fn modes_times_and_links_come_from_the_zip() {
    let scratch = Scratch::with("tool", "#!/bin/sh");
    scratch.sh("chmod 750 tool
                touch -d @1234567891 tool
                ln -s tool link
                zip -qy a.zip tool link
                fwmount a.zip m");
    assert_eq!(scratch.sh("stat -c '%a %Y' m/tool"), "750 1234567891\n");
    assert_eq!(scratch.sh("readlink m/link"), "tool\n");
}

#[test]
fn an_unreadable_member_gives_eio_with_the_reason_and_its_neighbours_work() {
    let scratch = Scratch::with("secret", mixed(1, 9000));
    scratch.write("a.zip", zip(&[("good", 93, b"zstd"), ("odd", 98, b"ppmd")]));
    scratch.sh("zip -q -P word a.zip secret
                fwmount --log-file log a.zip m
                ls -l m");
    scratch.assert_eio("m/secret");
    scratch.assert_eio("m/odd");
    assert_eq!(scratch.read("m/good"), b"zstd");
    assert_has(&scratch.text("log"), &["secret: ", "encrypted", "odd: ", "ppmd"]);
}

#[test]
fn a_wrong_crc_fails_the_pass() {
    for len in [1000, 3 * MIB] {
        let good = zip(&[("a", DEFLATED, &mixed(1, len))]);
        let crc = good.len() - 22 - 47 + 16;
        assert_has(&try_read(&open("a.zip", flipped(good, crc)), "a").unwrap_err(), &["CRC-32"]);
    }
}

#[test]
fn a_member_that_outgrows_its_declared_size_is_not_served() {
    let mut bomb = zip(&[("a", DEFLATED, &vec![0; 4 * MIB + 10])]);
    let size = bomb.len() - 22 - 47 + 24;
    bomb[size + 2] = 0;
    assert_has(
        &try_read(&open("a.zip", bomb), "a").unwrap_err(),
        &["more than the declared 10 bytes"],
    );
}

#[test]
fn after_one_pass_a_deflated_member_has_random_access() {
    let data = mixed(1, 40 * MIB);
    let (firmware, input) =
        Watched::open("a.zip", zip(&[("a", DEFLATED, &data)]), &Options::default().cache_size(0));
    let file = firmware.find("a").unwrap().open().unwrap();
    let mut buffer = [0; 100];
    file.read_at(data.len() as u64 - 100, &mut buffer).unwrap();
    assert!(input.count() > 8 * MIB);
    for offset in [30 * MIB + 5, 7 * MIB + 9, 19 * MIB + 1] {
        file.read_at(offset as u64, &mut buffer).unwrap();
        assert_same(&buffer, &data[offset..offset + 100]);
        assert!(input.count() < MIB);
    }
}

#[test]
fn clashing_and_unsafe_names_are_all_reachable() {
    let long = "x".repeat(300);
    let stored = ["a", "a", "a~1", "d", "d/f", "../up", "/a", "dos\\path", "nul\0", &long];
    let members: Vec<_> = stored
        .iter()
        .enumerate()
        .map(|(index, name)| (name, STORED, &b"0123456789"[index..=index]))
        .collect();
    let scratch = Scratch::with("a.zip", zip(&members));
    scratch.sh("fwmount a.zip m");
    for (index, shown) in
        ["a", "a~2", "a~1", "d~1", "d/f", "__/up", "a~3", "dos/path", "nul_", &long[..255]]
            .iter()
            .enumerate()
    {
        assert_eq!(scratch.text(&format!("m/{shown}")), index.to_string(), "{shown}");
    }
    let renamed = scratch.json("fwmount info --json a.zip")["layers"][0]["renamed"].to_string();
    assert_has(
        &renamed,
        &[r#"{"name":"__/up","stored_name":"../up"}"#, r#"{"name":"a~3","stored_name":"/a"}"#],
    );
}

#[test]
fn names_decode_by_the_chosen_encoding() {
    let named = |raw: &[u8], label| {
        let options = Options::default().name_encoding(label).unwrap();
        names(&open_with("a.zip", zip(&[(raw, STORED, b"")]), &options), "")
    };
    assert_eq!(named(b"\x81ber", "cp437"), ["über"]);
    assert_eq!(named("über".as_bytes(), "cp866"), ["über"]);
    assert_eq!(named(b"\x95\x5c", "shift_jis"), ["表"]);
    assert!(Options::default().name_encoding("klingon").is_err());
}

#[test]
fn a_truncated_zip_is_not_mistaken_for_the_zip_inside_it() {
    let inner = zip(&[("inner", STORED, b"text")]);
    let outer = zip(&[("inner.zip", STORED, &inner)]);
    Scratch::with("a.zip", &outer[..39 + inner.len()]).refused("fwmount a.zip m", &["truncated"]);
}

#[test]
fn overlapping_members_are_refused() {
    let mut bomb = zip(&[("a", STORED, b"same"), ("b", STORED, b"same")]);
    let offset = bomb.len() - 22 - 47 + 42;
    bomb[offset] = 0;
    let firmware = open("a.zip", bomb);
    assert_eq!(read(&firmware, "a"), b"same");
    assert_has(&try_read(&firmware, "b").unwrap_err(), &["overlaps"]);
}

#[test]
fn info_gives_what_update_engine_client_needs() {
    for (offset, agrees) in [(41, true), (42, false)] {
        let metadata =
            format!("ota-type=AB\nota-streaming-property-files=payload.bin:{offset}:7   \n");
        let scratch = Scratch::with(
            "ota.zip",
            zip(&[
                ("payload.bin", STORED, b"payload"),
                ("payload_properties.txt", STORED, b"FILE_HASH=abc=\nFILE_SIZE=7\n"),
                ("META-INF/com/android/metadata", DEFLATED, metadata.as_bytes()),
            ]),
        );
        let layer = &scratch.json("fwmount info --json ota.zip")["layers"][0];
        let expected = serde_json::json!({
            "offset": 41,
            "size": 7,
            "streamable": true,
            "headers": ["FILE_HASH=abc=", "FILE_SIZE=7"],
        });
        assert_eq!(layer["ota"]["payload"], expected);
        assert_eq!(layer["ota"]["ota_streaming_property_files"]["agrees"], agrees);
        assert_eq!(layer["members"][0]["data_offset"], 41);
        assert_eq!(layer["members"][0]["stored_size"], 7);
    }
}

/// Writes a zip of stored `(name, start, size)` members as macOS's Archive Utility does: with no
/// zip64, and every size and offset cut to 32 bits. After its `start`, a member is a hole.
fn write_wrapping_zip(path: &std::path::Path, members: &[(&str, &[u8], u64)]) {
    use std::os::unix::fs::FileExt;

    let file = std::fs::File::create(path).unwrap();
    let mut directory = Vec::new();
    let mut offset = 0;
    for &(name, start, size) in members {
        let crc = crc32fast::hash(start);
        let common = le32(&[0, 0x5021_6000, crc, size as u32, size as u32, name.len() as u32]);
        let header = [b"PK\x03\x04\x14\0", &common[..], name.as_bytes()].concat();
        file.write_all_at(&[&header, start].concat(), offset).unwrap();
        directory.extend([b"PK\x01\x02\x15\x03\x14\0", &common[..], &[0; 10]].concat());
        directory.extend([&le32(&[offset as u32]), name.as_bytes()].concat());
        offset += header.len() as u64 + size;
    }
    let count = members.len() as u32;
    let end = le32(&[0x0605_4b50, 0, count | count << 16, directory.len() as u32, offset as u32]);
    file.write_all_at(&[directory, end, vec![0; 2]].concat(), offset).unwrap();
}

#[test]
fn offsets_and_sizes_that_wrap_at_4_gib_are_restored() {
    let scratch = Scratch::new();
    let members: [(_, &[u8], _); 5] = [
        ("one", b"1", 3 << 30),
        ("two", b"2", 3 << 30),
        ("note", b"text", 4),
        ("huge", b"3", 9 << 30),
        ("last", b"4", 5 << 30),
    ];
    write_wrapping_zip(&scratch.path("a.zip"), &members);
    scratch.sh("fwmount a.zip m");
    for (name, start, size) in members {
        assert_eq!(scratch.sh(&format!("stat -c %s m/{name}")), format!("{size}\n"));
        assert_eq!(scratch.sh(&format!("head -c {} m/{name}", start.len())).as_bytes(), start);
    }
}

#[test]
fn a_7z_or_rar_that_holds_a_stored_zip_is_refused_by_its_own_name() {
    let scratch = Scratch::with("inner.zip", zip(&[("a", STORED, b"text")]));
    scratch.sh("7zz a -mx0 outer.7z inner.zip");
    scratch.refused("fwmount ls outer.7z", &["a 7z archive"]);
    let rar = [b"Rar!\x1a\x07\x01\0", &scratch.read("inner.zip")[..], b"end"].concat();
    scratch.write("outer.rar", &rar);
    scratch.refused("fwmount ls outer.rar", &["a RAR archive"]);
    scratch.write("outer.exe", [b"MZ", &noise(1, 20_000)[..], &rar].concat());
    scratch.refused("fwmount ls outer.exe", &["not recognised"]);
}

#[test]
fn the_older_unix_fields_give_the_time() {
    for field in [0x5855, 0x000d] {
        let script = format!(
            "import struct, zipfile
member = zipfile.ZipInfo('a', (2001, 1, 1, 0, 0, 0))
member.extra = struct.pack('<HHIIHH', {field}, 12, 5, 1600000001, 0, 0)
with zipfile.ZipFile('a.zip', 'w') as archive:
    archive.writestr(member, 'text')"
        );
        let scratch = Scratch::with("make.py", script);
        scratch.sh("python3 make.py; fwmount extract a.zip a -C out");
        assert_eq!(scratch.sh("stat -c %Y out/a"), "1600000001\n");
    }
}
