//! What a program that links the library needs: its own inputs, whole files, walks and forks.

use std::{
    fs::File,
    io::{self, Cursor, Read, Seek, SeekFrom},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
};

use fwmount::{
    ErrorKind, Firmware, Input, Kind, Options, Progress, Walk, extract::ExtractOptions,
    verify::VerifyOptions, with_progress,
};

use crate::common::{build::*, images::*, payload::*, *};

/// A reader that counts its reads, and fails with `EIO` once it is told to.
struct Counting {
    bytes: Cursor<Vec<u8>>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    reads: AtomicUsize,
    is_broken: AtomicBool,
}

impl Read for Counting {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.shared.is_broken.load(Relaxed) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        self.shared.reads.fetch_add(1, Relaxed);
        self.bytes.read(buffer)
    }
}

impl Seek for Counting {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.bytes.seek(to)
    }
}

fn counting(name: &str, bytes: Vec<u8>) -> (Input, Arc<Shared>) {
    let shared = Arc::new(Shared::default());
    let reader = Counting { bytes: Cursor::new(bytes), shared: shared.clone() };
    (Input::from_reader(name, reader).unwrap(), shared)
}

fn in_memory(name: &str, bytes: &[u8]) -> Input {
    Input::from_reader(name, Cursor::new(bytes.to_vec())).unwrap()
}

fn open_inputs(inputs: impl IntoIterator<Item = Input>) -> Firmware {
    Firmware::open(inputs, &Options::default()).unwrap()
}

#[test]
fn a_reader_a_file_and_a_path_make_one_set() {
    let image = noise(1, 12 * 4096);
    let pieces = pieces(&image, 3);
    let scratch = Scratch::with("elsewhere", &pieces[1]);
    scratch.write("odm.img_sparsechunk.2", &pieces[2]);
    let firmware = open_inputs([
        in_memory("odm.img_sparsechunk.0", &pieces[0]),
        Input::from_file("odm.img_sparsechunk.1", File::open(scratch.path("elsewhere")).unwrap()),
        scratch.path("odm.img_sparsechunk.2").into(),
    ]);
    assert_same(&read(&firmware, "by-name/odm.img"), &image);
}

#[test]
fn two_readers_of_one_name_are_refused() {
    let image = sparse(&[Chunk::Skip(1)]);
    let inputs = [in_memory("a.img", &image), in_memory("a.img", &image)];
    let error = Firmware::open(inputs, &Options::default()).unwrap_err();
    assert_has(&error.to_string(), &["two inputs", "a.img"]);
}

#[test]
fn several_readers_can_be_one_base() {
    let old = noise(1, 8192);
    let new = [&old[4096..], &old[..4096]].concat();
    let swap = op(SOURCE_COPY, Vec::new(), &[(0, 2)]).from(&[(1, 1), (0, 1)], Some(&old));
    let update = payload(&[delta("odm", &old, &new, vec![swap])]);
    let pieces = pieces(&old, 2);
    let base = [
        in_memory("odm.img_sparsechunk.0", &pieces[0]),
        in_memory("odm.img_sparsechunk.1", &pieces[1]),
    ];
    let options = Options::default().base_inputs(base);
    let firmware = Firmware::open([in_memory("payload.bin", &update)], &options).unwrap();
    assert_same(&read(&firmware, "by-name/odm.img"), &new);
}

#[test]
fn an_input_that_seeks_slowly_gets_few_large_reads() {
    let files: Vec<_> = (0..200).map(|n| (format!("file{n}"), noise(n, 3000))).collect();
    let mut reads = Vec::new();
    for is_slow in [false, true] {
        let (input, shared) = counting("system.img", ext4(&files));
        let firmware = open_inputs([input.slow_seek(is_slow)]);
        for (name, data) in &files {
            assert_same(&read(&firmware, &format!("by-name/system/{name}")), data);
        }
        reads.push(shared.reads.load(Relaxed));
    }
    assert!(reads[0] > 200 && reads[1] < 20, "{reads:?}");
}

#[test]
fn an_open_file_is_watched_and_never_replaced() {
    let scratch = Scratch::with("odm.img", sparse(&[Chunk::Raw(noise(1, 4096))]));
    let file = File::open(scratch.path("odm.img")).unwrap();
    let firmware = open_inputs([Input::from_file("odm.img", file)]);

    let forced = ExtractOptions::default().force(true);
    let error = firmware.extract(scratch.path(""), &forced, &()).unwrap_err();
    assert_has(&error.to_string(), &["inputs are never replaced"]);

    scratch.sh("echo more >> odm.img");
    assert_has(&try_read(&firmware, "by-name/odm.img").unwrap_err(), &["has changed"]);
}

#[test]
fn only_copying_a_whole_file_checks_its_declared_checksum() {
    let data = noise(1, 5000);
    let sound = zip(&[("data", STORED, &data)]);
    let file = open("a.zip", sound.clone()).find("data").unwrap().open().unwrap();
    let mut copy = Vec::new();
    assert_eq!((file.len().unwrap(), file.is_empty().unwrap()), (5000, false));
    assert_eq!(file.copy_to(&mut copy).unwrap(), 5000);
    assert_same(&copy, &data);

    let damaged = open("a.zip", flipped(sound, 1000));
    assert_eq!(read(&damaged, "data").len(), 5000);
    let error = damaged.find("data").unwrap().open().unwrap().copy_to(io::sink()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Damaged);
    assert_has(&error.to_string(), &["data: its CRC-32"]);
}

fn visited(walk: Walk) -> Vec<String> {
    let mut lines = Vec::new();
    for entry in walk {
        lines.push(format!("{} {}", entry.node.unwrap().kind().name(), entry.path.display()));
    }
    lines
}

#[test]
fn a_walk_goes_as_far_as_it_is_told() {
    let scratch = Scratch::with("a/b.gz", filter("gzip", b"text"));
    scratch.sh("ln -s a link; tar cf a.tar a link");
    let root = open("a.tar", scratch.read("a.tar")).root();
    assert_eq!(visited(root.walk()), ["directory a", "file a/b.gz", "symlink link"]);
    assert_eq!(visited(root.walk().recursive(false)), ["directory a", "symlink link"]);
    assert_eq!(
        visited(root.walk().follow_links(true)),
        ["directory a", "file a/b.gz", "directory link", "file link/b.gz"]
    );
    assert_eq!(
        visited(root.walk().derived(true)),
        ["directory a", "file a/b", "file a/b.gz", "directory by-name", "symlink link"]
    );
}

#[test]
fn a_path_is_located_as_on_the_command_line() {
    let firmware = open("system.img", labelled("text"));
    assert_eq!(
        firmware.locate("system/build.prop").unwrap(),
        Path::new("by-name/system/build.prop")
    );
    assert_eq!(firmware.locate("system").unwrap(), Path::new("by-name/system"));
    assert_eq!(firmware.locate_file("system").unwrap(), Path::new("by-name/system.img"));
    assert_eq!(firmware.find_no_follow("by-name/system").unwrap().kind(), Kind::Symlink);
}

#[test]
fn errors_keep_the_number_of_the_system() {
    let absent = Firmware::open([Scratch::new().path("absent")], &Options::default()).unwrap_err();
    assert_eq!(absent.raw_os_error(), Some(libc::ENOENT));
    assert_eq!(io::Error::from(absent).kind(), io::ErrorKind::NotFound);

    let (input, shared) = counting("system.img", labelled("text"));
    let file = open_inputs([input]).find("by-name/system/build.prop").unwrap().open().unwrap();
    let full = file.copy_to(File::create("/dev/full").unwrap()).unwrap_err();
    assert_eq!(full.raw_os_error(), Some(libc::ENOSPC));

    shared.is_broken.store(true, Relaxed);
    assert_eq!(file.read_at(0, &mut [0]).unwrap_err().raw_os_error(), Some(libc::EIO));
}

/// Counts how often it is asked, which is once or more for each step of any work.
#[derive(Default)]
struct Steps(AtomicUsize);

impl Progress for Steps {
    fn is_cancelled(&self) -> bool {
        self.0.fetch_add(1, Relaxed);
        false
    }
}

#[test]
fn a_second_lookup_in_by_name_does_not_search_again() {
    let mut members: Vec<_> =
        (0..200).map(|n| (format!("folder{n}/file"), STORED, &b"text"[..])).collect();
    members.push(("z/odm.img".into(), STORED, b"image"));
    let firmware = open("a.zip", zip(&members));
    let [first, second] = [Steps::default(), Steps::default()];
    with_progress(&first, || firmware.find("by-name/odm.img")).unwrap();
    with_progress(&second, || firmware.find("by-name/odm.img")).unwrap();
    assert!(first.0.into_inner() > 200 && second.0.into_inner() < 10);
}

#[test]
fn a_dropped_firmware_lets_go_of_its_input() {
    let system = filter("gzip -1", &ext4(&[("large", noise(1, 3 * MIB))]));
    let (input, shared) = counting("a.zip", zip(&[("system.img.gz", DEFLATED, &system)]));
    let firmware = open_inputs([input]);
    read(&firmware, "by-name/system/large");
    firmware.summary().unwrap();
    assert!(firmware.verify(&VerifyOptions::default(), &()).unwrap().ok);
    drop(firmware);
    wait_until(|| Arc::strong_count(&shared) == 1);
}

/// Runs `work` in a forked child, and fails if that panics or takes more than a minute.
fn in_child(work: impl FnOnce()) {
    // SAFETY: the child runs only `work`, and ends without running anything of its parent's.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            libc::alarm(60);
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
            libc::_exit(outcome.is_err().into());
        }
        let mut status = 0;
        assert_eq!(libc::waitpid(child, &mut status, 0), child);
        assert_eq!(status, 0, "the child has failed");
    }
}

fn has_worker_thread() -> bool {
    let mut threads = std::fs::read_dir("/proc/self/task").unwrap().flatten();
    threads.any(|thread| {
        std::fs::read(thread.path().join("comm")).is_ok_and(|name| name == b"ahead\n")
    })
}

#[test]
fn a_forked_child_reads_with_workers_of_its_own_while_its_parent_is_busy() {
    let image = mixed(1, 12 * MIB);
    let scratch = Scratch::with("payload.bin", payload(&[full("odm", &image, MIB)]));
    let read_anew = || {
        let firmware = Firmware::open([scratch.path("payload.bin")], &Options::default()).unwrap();
        assert_same(&read(&firmware, "odm.img"), &image);
        assert!(firmware.verify(&VerifyOptions::default(), &()).unwrap().ok);
    };
    read_anew();
    std::thread::scope(|scope| {
        let children = scope.spawn(|| {
            for _ in 0..5 {
                in_child(|| {
                    read_anew();
                    assert!(has_worker_thread());
                });
            }
        });
        while !children.is_finished() {
            read_anew();
        }
    });
}

#[test]
fn a_forked_child_does_not_take_its_parents_news_of_a_write() {
    let scratch = Scratch::with("a.img", sparse(&[Chunk::Raw(noise(1, 4096))]));
    scratch.sh("cp -p a.img b.img");
    let firmware = Firmware::open([scratch.path("a.img")], &Options::default()).unwrap();
    in_child(|| {
        scratch.sh(
            "printf x | dd of=a.img bs=1 seek=99 conv=notrunc status=none; touch -r b.img a.img",
        );
        Firmware::open([scratch.path("b.img")], &Options::default()).unwrap();
    });
    assert_has(&try_read(&firmware, "a.img").unwrap_err(), &["has changed"]);
}
