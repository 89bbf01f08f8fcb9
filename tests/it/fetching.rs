//! How much is fetched from a server, and in how many requests.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use crate::common::{build::*, payload::*, servers::*, *};

/// A server at some distance, and the most requests that it has had at once.
fn serve(file: Vec<u8>) -> (Scripted, Arc<AtomicUsize>) {
    let waiting = AtomicUsize::new(0);
    let most = Arc::new(AtomicUsize::new(0));
    let seen = most.clone();
    let server = Scripted::start(move |_, request| {
        seen.fetch_max(waiting.fetch_add(1, Relaxed) + 1, Relaxed);
        std::thread::sleep(Duration::from_millis(50));
        waiting.fetch_sub(1, Relaxed);
        partial_content(&file, wanted_range(request), "ETag: \"1\"")
    });
    (server, most)
}

fn bytes_asked_for(server: &Scripted) -> usize {
    let ranges = server.requests().into_iter().map(|request| wanted_range(&request));
    ranges.map(|(first, last)| last + 1 - first).sum()
}

#[test]
fn a_walk_over_near_headers_is_fetched_straight_through() {
    let data = noise(1, 32 * MIB);
    let (server, _) = serve(filter("lz4 -B5", &data));
    let last = Scratch::new().sh(&format!("fwmount ls -l {}/a.lz4 a", server.url));
    assert_has(&last, &[&data.len().to_string()]);
    // The file has 128 blocks, each with a header.
    assert!(server.requests().len() < 70, "{} requests", server.requests().len());
}

#[test]
fn a_walk_over_distant_headers_fetches_only_those() {
    let scratch = Scratch::new();
    scratch.sh("for n in 1 2 3 4 5 6; do truncate -s 4M member$n; done; tar cf a.tar member?");
    let (server, _) = serve(scratch.read("a.tar"));
    scratch.sh(&format!("fwmount ls {}/a.tar | grep -q member6", server.url));
    assert!(bytes_asked_for(&server) < MIB);
}

#[test]
fn many_readers_make_at_most_eight_requests_at_once() {
    let (server, most) = serve(sparse(&[Chunk::Raw(noise(1, 100 * MIB))]));
    let url = format!("{}/a.img", server.url);
    let firmware = fwmount::Firmware::open([url], &Default::default()).unwrap();
    let file = firmware.find("a.img").unwrap().open().unwrap();
    std::thread::scope(|scope| {
        for reader in 1..25 {
            let file = &file;
            scope.spawn(move || file.read_at(reader * 4 * MIB as u64, &mut [0]).unwrap());
        }
    });
    assert!((2..=8).contains(&most.load(Relaxed)), "{most:?}");
}

#[test]
fn extracting_an_update_fetches_it_once() {
    // The blobs are a quarter of what they decode to, and the images are larger than the cache.
    let image = |seed, mib: usize| {
        let quarters = noise(seed, mib * MIB / 4);
        quarters.chunks(1024).flat_map(|quarter| quarter.repeat(4)).collect::<Vec<_>>()
    };
    let (system, vendor) = (image(1, 192), image(2, 64));
    let update = payload(&[full("system", &system, 2 * MIB), full("vendor", &vendor, 2 * MIB)]);
    let (server, _) = serve(update.clone());
    let scratch = Scratch::new();
    scratch.sh(&format!("fwmount extract {}/payload.bin -C out", server.url));
    assert_same(&scratch.read("out/system.img"), &system);
    let fetched = bytes_asked_for(&server);
    // The first operation of each partition is fetched once more, to tell its format.
    assert!(fetched <= update.len() * 105 / 100, "{fetched} of {} bytes", update.len());
}
