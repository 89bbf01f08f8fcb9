//! The library does what the commands do, with typed results.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    path::{Path, PathBuf},
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use fwmount::{
    Error, ErrorKind, Firmware, Options, Progress,
    extract::ExtractOptions,
    info::Subject,
    map::{MappedRange, RangeKind, Ranges},
    verify::{Status, VerifyOptions},
};

use crate::common::{
    build::{Chunk, DEFLATED, STORED, sparse, zip},
    *,
};

/// Remembers what a job tells it.
#[derive(Default)]
struct Listener {
    found: AtomicU64,
    done: AtomicU64,
    failed: Mutex<Vec<PathBuf>>,
}

impl Progress for Listener {
    fn found(&self, bytes: u64) {
        self.found.fetch_add(bytes, Relaxed);
    }

    fn done(&self, bytes: u64) {
        self.done.fetch_add(bytes, Relaxed);
    }

    fn failed(&self, path: &Path, _: &Error) {
        self.failed.lock().unwrap().push(path.into());
    }
}

fn system_block() -> Vec<u8> {
    noise(1, 4096)
}

fn modem() -> Vec<u8> {
    mixed(2, 5000)
}

/// A zip with a stored sparse `system.img` of one block and a hole, and a deflated `modem.img`.
fn package() -> Vec<u8> {
    let system = sparse(&[Chunk::Raw(system_block()), Chunk::Skip(2)]);
    zip(&[("system.img", STORED, &system), ("modem.img", DEFLATED, &modem())])
}

fn package_with_damaged_system() -> Vec<u8> {
    flipped(package(), position(&package(), &system_block()))
}

fn all(ranges: Ranges) -> Vec<MappedRange> {
    ranges.map(Result::unwrap).collect()
}

#[test]
fn partitions_have_names_sizes_and_paths() {
    let partitions = open("a.zip", package()).partitions().unwrap();
    let found: Vec<_> =
        partitions.iter().map(|it| (&*it.name, it.size, it.path.as_deref())).collect();
    assert_eq!(
        found,
        [("modem", Some(5000), Some("modem.img")), ("system", Some(12288), Some("system.img.raw"))]
    );
}

#[test]
fn partitions_fail_if_a_damaged_package_may_hide_some() {
    let cut = &package()[..100];
    let outer = zip(&[("boot.img", STORED, &b"kernel"[..]), ("images.zip", STORED, cut)]);
    let error = open("a.zip", outer).partitions().unwrap_err();
    assert_has(&error.to_string(), &["images.zip"]);
}

#[test]
fn a_node_is_stored_or_derived() {
    let firmware = open("a.zip", package());
    assert!(firmware.find("system.img").unwrap().is_stored());
    assert!(!firmware.find("system.img.raw").unwrap().is_stored());
    assert!(!firmware.find("by-name").unwrap().is_stored());
}

#[test]
fn info_gives_the_layers_of_a_file() {
    let info = open("a.zip", package()).find("system.img").unwrap().info().unwrap();
    let Subject::File { layers, .. } = info.subject else { panic!("{info:?}") };
    assert_eq!(layers.len(), 1);
    assert_eq!(layers[0].format, "sparse");
    assert_eq!(layers[0].details.as_ref().unwrap()["image_size"], 12288);
}

#[test]
fn serialised_reports_are_the_json_of_the_commands() {
    let scratch = Scratch::with("a.zip", package());
    let firmware = Firmware::open([scratch.path("a.zip")], &Options::default()).unwrap();
    let info = firmware.info().unwrap();
    let report = firmware.verify(&VerifyOptions::default(), &()).unwrap();
    assert_eq!(serde_json::to_value(info).unwrap(), scratch.json("fwmount info --json a.zip"));
    assert_eq!(serde_json::to_value(report).unwrap(), scratch.json("fwmount verify --json a.zip"));
}

#[test]
fn verify_names_the_check_that_fails() {
    let firmware = open("a.zip", package_with_damaged_system());
    let report = firmware.verify(&VerifyOptions::default(), &()).unwrap();
    let failed = report.checks.iter().filter(|finding| finding.status == Status::Failed);
    let failed: Vec<_> = failed.map(|finding| (finding.check, &*finding.subject)).collect();
    assert_eq!(failed, [("zip-crc", "system.img")]);
    assert!(!report.ok);
}

#[test]
fn verify_does_all_the_work_that_it_announces() {
    let listener = Listener::default();
    let report = open("a.zip", package()).verify(&VerifyOptions::default(), &listener).unwrap();
    assert!(report.ok);
    assert!(listener.found.load(Relaxed) > 12288);
    assert_eq!(listener.done.load(Relaxed), listener.found.load(Relaxed));
}

#[test]
fn an_input_that_does_not_open_can_still_be_verified() {
    let scratch = Scratch::with("a.zip", &package()[..100]);
    let inputs = [scratch.path("a.zip")];
    assert!(Firmware::open(&inputs, &Options::default()).is_err());
    let firmware = Firmware::open_unexamined(&inputs, &Options::default()).unwrap();
    let report = firmware.verify(&VerifyOptions::default(), &()).unwrap();
    assert_eq!((report.checks[0].check, report.checks[0].status), ("structure", Status::Failed));
}

#[test]
fn map_tells_data_from_holes() {
    let node = open("a.zip", package()).find("by-name/system.img").unwrap();
    let [data, hole] = &all(node.map().unwrap())[..] else { panic!("there are not two ranges") };
    let stored_at = position(&package(), &system_block()) as u64;
    assert!(matches!(data.kind, RangeKind::Data { input_offset, .. } if input_offset == stored_at));
    assert!(matches!(hole.kind, RangeKind::Hole { pattern: [0], .. }));
    assert_eq!((hole.offset, hole.length), (4096, 8192));
}

#[test]
fn an_encoded_range_leads_to_its_stored_bytes() {
    let node = open("a.zip", package()).find("modem.img").unwrap();
    let encoded = all(node.map().unwrap()).remove(0);
    assert!(matches!(encoded.kind, RangeKind::Encoded { codec: "deflate", unit_size: 5000, .. }));
    let stored = all(encoded.stored().unwrap().unwrap());
    assert!(matches!(&stored[0].kind, RangeKind::Data { input, .. } if input == "a.zip"));
    assert!(encoded.base().unwrap().is_none());
}

#[test]
fn extract_writes_the_partitions() {
    let scratch = Scratch::new();
    let firmware = open("a.zip", package());
    let done = firmware.extract(scratch.path("out"), &ExtractOptions::default(), &()).unwrap();
    assert_eq!(done.written, 2);
    assert_same(&scratch.read("out/modem.img"), &modem());
    assert_same(&scratch.read("out/system.img"), &[system_block(), vec![0; 8192]].concat());
}

#[test]
fn an_entry_that_fails_fails_the_extraction_but_not_the_others() {
    let scratch = Scratch::new();
    let listener = Listener::default();
    let firmware = open("a.zip", package_with_damaged_system());
    let outcome = firmware.extract(scratch.path("out"), &ExtractOptions::default(), &listener);
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Damaged);
    assert_eq!(*listener.failed.lock().unwrap(), [Path::new("system.img")]);
    assert_eq!(scratch.sh("ls -A out"), "modem.img\n");
}

#[cfg(feature = "http")]
#[test]
fn a_refused_authorisation_has_its_own_kind() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/a.zip", server.local_addr().unwrap());
    std::thread::spawn(move || {
        let (mut client, _) = server.accept().unwrap();
        let request = BufReader::new(&client).lines().map(Result::unwrap);
        request.take_while(|line| !line.is_empty()).for_each(drop);
        client.write_all(b"HTTP/1.1 401 Unauthorized\r\nContent-Length: 0\r\n\r\n").unwrap();
    });
    let error = Firmware::open([url], &Options::default()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unauthorised);
}
