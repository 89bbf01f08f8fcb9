//! Cancelling a job or a long pass, from the library and with Ctrl-C.

use std::{
    io::Read,
    os::unix::process::ExitStatusExt,
    path::Path,
    process::Child,
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc,
    },
};

use fwmount::{
    Error, ErrorKind, Firmware, Options, Pass, Progress, ReadAt, diff::DiffOptions,
    extract::ExtractOptions, verify::VerifyOptions, with_progress,
};

use crate::common::{build::*, images::*, payload::*, servers::*, *};

/// Cancels once a job or a pass has got through a megabyte.
#[derive(Default)]
struct Quitter {
    done: AtomicU64,
    last_pass: Mutex<Pass>,
}

impl Progress for Quitter {
    fn done(&self, bytes: u64) {
        self.done.fetch_add(bytes, Relaxed);
    }

    fn decoding(&self, pass: Pass) {
        *self.last_pass.lock().unwrap() = pass;
    }

    fn failed(&self, path: &Path, error: &Error) {
        panic!("being cancelled is reported as a failure of {}: {error}", path.display());
    }

    fn is_cancelled(&self) -> bool {
        self.done.load(Relaxed).max(self.last_pass.lock().unwrap().done) >= MIB as u64
    }
}

/// Says "cancel" to just one question, as a check for signals does.
struct CancelsAt {
    question: u64,
    asked: AtomicU64,
}

impl CancelsAt {
    fn question(question: u64) -> Self {
        Self { question, asked: AtomicU64::new(0) }
    }
}

impl Progress for CancelsAt {
    fn is_cancelled(&self) -> bool {
        self.asked.fetch_add(1, Relaxed) == self.question
    }
}

/// A partition of `size` zeros, which take long to hash and need no disk.
fn payload_of_zeros(size: u64) -> Vec<u8> {
    let fields = message(7, &[number(1, size), message(2, &[0; 32])].concat());
    let ops = vec![op(ZERO, Vec::new(), &[(0, size / 4096)])];
    payload(&[Part { name: "big".into(), ops, fields }])
}

/// `a.tgz`, with 24 MiB that do not compress before the member `last`.
fn with_long_tar() -> Scratch {
    let scratch = Scratch::with("large", noise(1, 24 * MIB));
    scratch.write("last", "the last member");
    scratch.sh("tar c large last | gzip -1 > a.tgz");
    scratch
}

#[test]
fn a_cancelled_extraction_leaves_whole_files_only_and_gives_folders_their_modes() {
    let scratch = Scratch::with("tree/folder/large", noise(1, 24 * MIB));
    scratch.sh("chmod 555 tree/folder; mke2fs -q -t ext4 -d tree system.img 32M");
    let firmware = Firmware::open([scratch.path("system.img")], &Options::default()).unwrap();
    let wanted = ExtractOptions::default().path("system.img.d/folder");

    let error = firmware.extract(scratch.path("out"), &wanted, &Quitter::default()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Cancelled);
    assert_eq!(scratch.sh("cd out; find . -mindepth 1 -printf '%p %m\\n'"), "./folder 555\n");

    firmware.extract(scratch.path("out"), &wanted, &()).unwrap();
    scratch.sh("cmp tree/folder/large out/folder/large");
}

#[test]
fn a_cancelled_verification_gives_no_report() {
    let firmware = open("payload.bin", payload_of_zeros(8 << 30));
    let quitter = Quitter::default();
    let error = firmware.verify(&VerifyOptions::default(), &quitter).unwrap_err();
    assert!(quitter.done.load(Relaxed) < 16 * MIB as u64);
    assert_eq!(error.kind(), ErrorKind::Cancelled);
}

#[test]
fn a_long_pass_under_a_lookup_stops_and_can_be_taken_up_again() {
    let scratch = with_long_tar();
    let (firmware, input) = Watched::open("a.tgz", scratch.read("a.tgz"), &Options::default());
    let quitter = Quitter::default();

    let error = with_progress(&quitter, || firmware.find("a.tgz.d/last")).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Cancelled);
    assert!(input.count() < 4 * MIB);
    let pass = *quitter.last_pass.lock().unwrap();
    assert_eq!(pass.total, Some(scratch.read("a.tgz").len() as u64));
    assert!(pass.seeks_last_member);

    assert_eq!(read(&firmware, "a.tgz.d/last"), b"the last member");
}

#[test]
fn a_cancelled_read_fails_as_an_io_error_that_says_so() {
    let firmware = open("a.gz", filter("gzip -1", &noise(1, 8 * MIB)));
    let mut file = firmware.find("a").unwrap().open().unwrap();
    let error =
        with_progress(&Quitter::default(), || file.read_to_end(&mut Vec::new())).unwrap_err();
    assert_eq!(error.downcast::<Error>().unwrap().kind(), ErrorKind::Cancelled);
}

/// Holds up the first read past its first megabytes until it is told to go on.
struct Stalling {
    bytes: Vec<u8>,
    gate: Mutex<Option<(mpsc::Sender<()>, mpsc::Receiver<()>)>>,
}

impl ReadAt for Stalling {
    fn size(&self) -> u64 {
        self.bytes.size()
    }

    fn read_exact_at(&self, offset: u64, buffer: &mut [u8]) -> std::io::Result<()> {
        if (4 * MIB..8 * MIB).contains(&(offset as usize)) {
            let gate = self.gate.lock().unwrap().take();
            if let Some((has_stalled, may_go_on)) = gate {
                has_stalled.send(()).unwrap();
                may_go_on.recv().unwrap();
            }
        }
        self.bytes.read_exact_at(offset, buffer)
    }
}

#[test]
fn cancelling_a_reader_that_waits_for_another_leaves_that_one_alone() {
    let (has_stalled, stalled) = mpsc::channel();
    let (go_on, may_go_on) = mpsc::channel();
    let gate = Mutex::new(Some((has_stalled, may_go_on)));
    let input = Stalling { bytes: with_long_tar().read("a.tgz"), gate };
    let firmware = Firmware::from_reader("a.tgz", input, &Options::default()).unwrap();
    std::thread::scope(|scope| {
        let patient = scope.spawn(|| read(&firmware, "a.tgz.d/last"));
        stalled.recv().unwrap();
        // So many questions are asked only in the course of a wait.
        let impatient = with_progress(&CancelsAt::question(20), || firmware.find("a.tgz.d/last"));
        go_on.send(()).unwrap();
        assert_eq!(impatient.unwrap_err().kind(), ErrorKind::Cancelled);
        assert_eq!(patient.join().unwrap(), b"the last member");
    });
}

/// All that the firmware says of itself.
fn reports(firmware: &Firmware) -> fwmount::Result<String> {
    let mut paths = Vec::new();
    for entry in firmware.root().walk().derived(true) {
        paths.push((entry.path, entry.node?.metadata()?.size));
    }
    let reports = (firmware.summary()?, firmware.inventory()?, firmware.info()?, paths);
    Ok(serde_json::to_string(&reports).unwrap())
}

#[test]
fn wherever_work_is_cancelled_the_firmware_says_the_same_afterwards() {
    let system = erofs("-zlz4", &[("build.prop", b"ro.product.device=wren\n".to_vec())]);
    let halves = pieces(&super_of(&[("system", &system)]), 2);
    let kernel = [filter("gzip", b"Linux version 5.4.0 (a@b) #1\n"), dtb("wren")].concat();
    let inner = zip(&[("vendor.img.gz", STORED, &filter("gzip", &system)[..])]);
    let package = zip(&[
        ("super.img_sparsechunk.0", DEFLATED, &halves[0][..]),
        ("super.img_sparsechunk.1", DEFLATED, &halves[1]),
        ("Image.gz-dtb", STORED, &kernel),
        ("images.zip", DEFLATED, &inner),
    ]);
    let expected = reports(&open("a.zip", package.clone())).unwrap();
    assert_has(&expected, &["wren", "by-name/system", "by-name/vendor", "Image.gz-dtb.d"]);

    let mut question = 0;
    loop {
        let firmware = open("a.zip", package.clone());
        let Err(error) = with_progress(&CancelsAt::question(question), || reports(&firmware))
        else {
            break;
        };
        assert_eq!(error.kind(), ErrorKind::Cancelled);
        assert_eq!(reports(&firmware).unwrap(), expected, "cancelled at question {question}");
        question += 1;
    }
    assert!(question > 100);
}

#[test]
fn cancelling_the_search_for_a_tars_next_header_loses_no_member() {
    let scratch = with_long_tar();
    scratch.sh("tar cf a.tar last large; mv last after; tar rf a.tar after");
    // The checksum of the second header no longer fits.
    let damaged = filter("gzip -1", &flipped(scratch.read("a.tar"), 1024));
    let options = Options::default().salvage(true).first_match(true);
    let firmware = open_with("a.tgz", damaged, &options);
    let error = with_progress(&Quitter::default(), || firmware.find("a.tgz.d/after")).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Cancelled);
    assert_eq!(read(&firmware, "a.tgz.d/after"), b"the last member");
}

#[test]
fn a_cancelled_verification_leaves_the_saved_index_as_it_is() {
    let scratch = with_long_tar();
    let before = scratch.sh("fwmount cat --index-dir index a.tgz a.tgz.d/last; cksum index/*");
    let options = Options::default().index_dir(scratch.path("index"));
    let firmware = Firmware::open([scratch.path("a.tgz")], &options).unwrap();
    let error = firmware.verify(&VerifyOptions::default(), &CancelsAt::question(60)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Cancelled);
    assert!(before.ends_with(&scratch.sh("cksum index/*")));
}

#[test]
fn a_cancelled_comparison_gives_no_changes() {
    let old = open("system.img", labelled("old"));
    let new = open("system.img", labelled("new"));
    let error = old.diff(&new, &DiffOptions::default(), &CancelsAt::question(5)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Cancelled);
}

fn interrupt(scratch: &Scratch, mut child: Child) {
    scratch.sh(&format!("kill -INT {}", child.id()));
    assert_eq!(child.wait().unwrap().signal(), Some(2));
}

#[test]
fn ctrl_c_leaves_no_file() {
    let scratch = Scratch::with("payload.bin", payload_of_zeros(1 << 40));
    let child = scratch.command("exec fwmount extract payload.bin -C out").spawn().unwrap();
    wait_until(|| !scratch.run("ls -A out").out.is_empty());
    interrupt(&scratch, child);
    assert_eq!(scratch.sh("ls -A out"), "");
}

#[test]
fn ctrl_c_gives_folders_their_modes_even_while_a_server_is_silent() {
    let scratch = Scratch::with("tree/folder/large", noise(1, 24 * MIB));
    scratch.sh("chmod 555 tree/folder; mke2fs -q -t ext4 -d tree system.img 32M");
    let image = scratch.read("system.img");
    let server = Scripted::start(move |_, request| {
        let range = wanted_range(request);
        if range.0 > 16 * MIB {
            std::thread::sleep(std::time::Duration::from_secs(100));
        }
        partial_content(&image, range, "ETag: \"1\"")
    });
    let command = format!("fwmount extract {}/system.img system.img.d/folder -C out", server.url);
    let child = scratch.command(&format!("exec {command}")).spawn().unwrap();
    wait_until(|| scratch.run("find out -size +8M").out.contains(".fwmount-"));
    wait_until(|| server.requests().iter().any(|request| wanted_range(request).0 > 16 * MIB));
    interrupt(&scratch, child);
    assert_eq!(scratch.sh("cd out; find . -mindepth 1 -printf '%p %m\\n'"), "./folder 555\n");
}
