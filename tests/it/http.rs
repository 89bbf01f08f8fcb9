//! Inputs by URL, against nginx and against servers that misbehave, both on loopback.

use std::{
    os::unix::fs::FileExt,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::common::{build::*, servers::*, *};

const ETAG: &str = "ETag: \"1\"";

fn package() -> Vec<u8> {
    zip(&[("a", STORED, &noise(1, MIB))])
}

/// The range of the package that `request` asks for, with these headers.
fn range_with(request: &str, headers: &str) -> Vec<u8> {
    partial_content(&package(), wanted_range(request), headers)
}

/// The answer of a sound server.
fn range(request: &str) -> Vec<u8> {
    range_with(request, ETAG)
}

/// Like [`range_with`], but of a package whose member `a` is `contents`.
fn range_of(contents: &[u8], request: &str, headers: &str) -> Vec<u8> {
    partial_content(&zip(&[("a", STORED, contents)]), wanted_range(request), headers)
}

fn sound_server() -> Scripted {
    Scripted::start(|_, request| range(request))
}

/// A server that redirects its first request to `first`, and all later ones to `second`.
fn with_mirrors(first: Scripted, second: Scripted) -> Scripted {
    let mirrors = [first.url, second.url];
    Scripted::start(move |number, _| {
        response("302 Found", &format!("Location: {}/a.zip\r\n", mirrors[number.min(1)]), b"")
    })
}

#[track_caller]
fn assert_serves_the_package(server: &Scripted) {
    assert_same(&Scratch::new().cat(&format!("{}/a.zip a", server.url)), &noise(1, MIB));
}

/// The test firmware, its server, and the URL of the folder with its packages.
fn served_firmware() -> (Scratch, Nginx, String) {
    let scratch = with_firmware();
    let nginx = Nginx::start(&scratch);
    let url = format!("{}/fw/in", nginx.url);
    (scratch, nginx, url)
}

#[test]
fn one_file_of_a_package_costs_few_requests_on_one_connection() {
    let (scratch, _nginx, url) = served_firmware();
    let cat = format!("fwmount cat {url}/ota.zip by-name/system/build.prop");
    scratch.sh(&format!("{TRUST} {cat} | cmp - fw/tree/system/build.prop"));
    let traffic = traffic(&scratch);
    assert!(traffic.requests <= 20, "{traffic:?}");
    assert_eq!(traffic.connections, 1);
    assert!(traffic.bytes < 4 * MIB, "{traffic:?}");
}

#[test]
fn every_package_reads_whole() {
    let (scratch, _nginx, url) = served_firmware();
    for package in
        ["ota.zip", "factory.zip", "AP.tar.md5", "system.img", "split/super.img_sparsechunk.3"]
    {
        scratch.sh(&format!(
            "{TRUST} fwmount {url}/{package} m
             cmp m/by-name/system.img fw/raw/system.img
             fwmount unmount m"
        ));
    }
}

#[test]
fn a_sequential_read_costs_few_requests_and_fetches_each_byte_once() {
    let (scratch, _nginx, url) = served_firmware();
    scratch
        .sh(&format!("{TRUST} fwmount cat {url}/system.img system.img | cmp - fw/in/system.img"));
    let size = scratch.read("fw/in/system.img").len();
    // nginx logs an answer only after it has sent it.
    wait_until(|| traffic(&scratch).bytes >= size);
    let traffic = traffic(&scratch);
    assert!(traffic.requests <= 30, "{traffic:?}");
    assert_eq!(traffic.bytes, size);
}

#[test]
fn verify_takes_a_url() {
    let (scratch, _nginx, url) = served_firmware();
    scratch.sh(&format!("{TRUST} fwmount verify {url}/ota.zip"));
}

#[test]
fn the_mount_point_is_named_after_the_url() {
    let (scratch, _nginx, url) = served_firmware();
    scratch.sh(&format!("{TRUST} fwmount {url}/ota.zip"));
    scratch.sh("test -d ota/by-name");
}

#[test]
fn an_unknown_certificate_is_refused() {
    let (scratch, _nginx, url) = served_firmware();
    scratch.refused(&format!("fwmount info {url}/ota.zip"), &["certificate"]);
}

#[test]
fn an_absent_file_is_refused_with_its_status() {
    let (scratch, _nginx, url) = served_firmware();
    scratch.refused(&format!("{TRUST} fwmount {url}/absent.zip m"), &["absent.zip", "404"]);
}

#[test]
fn a_file_that_changes_on_the_server_gives_eio() {
    let scratch = Scratch::with("a.zip", zip(&[("a", STORED, &noise(1, MIB))]));
    let nginx = Nginx::start(&scratch);
    scratch.sh("touch -d @1000 a.zip");
    scratch.sh(&format!("{TRUST} fwmount --log-file log {}/a.zip m", nginx.url));
    scratch.write("a.zip", zip(&[("a", STORED, &noise(2, MIB))]));
    scratch.assert_eio("m/a");
    assert_has(&scratch.text("log"), &["changed on the server"]);
}

#[test]
fn resets_stalls_429_and_5xx_are_tried_again() {
    let server = Scripted::start(|number, request| match number {
        0 => Vec::new(),
        1 => response("503 Busy", "", b""),
        3 => response("429 Slow down", "Retry-After: 1\r\n", b""),
        5 => {
            std::thread::sleep(Duration::from_secs(30));
            Vec::new()
        }
        7 | 8 => range(request)[..30_000].to_vec(),
        _ => {
            let (first, last) = wanted_range(request);
            partial_content(&package(), (first, last.min(first + 49_999)), ETAG)
        }
    });
    let scratch = Scratch::with("expected", noise(1, MIB));
    scratch.sh(&format!("fwmount cat --timeout 2 {}/a.zip a | cmp - expected", server.url));
}

fn range_that_starts_late(request: &str) -> Vec<u8> {
    let (first, last) = wanted_range(request);
    partial_content(&package(), (first + 1, last), ETAG)
}

#[test]
fn servers_that_cannot_be_trusted_are_refused() {
    type Answer = fn(usize, &str) -> Vec<u8>;
    let cases: [(Answer, &str); 6] = [
        (|_, _| response("200 OK", "", &package()), "ignores Range"),
        (|_, _| response("500 Broken", "", b""), "gave up after 6 tries"),
        (|_, _| response("302 Found", "Location: again\r\n", b""), "redirects more than"),
        (|_, request| range_that_starts_late(request), "sends bytes 1 to"),
        (
            |_, request| range_with(request, "Content-Encoding: gzip\r\nVary: Accept-Encoding"),
            "compresses",
        ),
        (
            |number, request| range_with(request, &format!("Last-Modified: {number}")),
            "changed on the server",
        ),
    ];
    for (answer, cause) in cases {
        let server = Scripted::start(answer);
        Scratch::new().refused(&format!("fwmount {}/a.zip m", server.url), &[cause]);
    }
}

#[test]
fn credentials_reach_only_the_host_that_they_are_for() {
    let mirror =
        Scripted::start(
            |number, request| {
                if number < 2 { range(request) } else { response("404 Gone", "", b"") }
            },
        );
    let location = format!("Location: {}/b.zip?signature=SECRET\r\n", mirror.url);
    let origin = Scripted::start(move |_, request| match request.starts_with("GET /a.zip") {
        true => response("301 Moved", "Location: /next\r\n", b""),
        false => response("307 Moved", &location, b""),
    });
    let url = origin.url.replace("//", "//user:SECRET@") + "/a.zip?token=SECRET";
    let scratch = Scratch::with("headers", "Cookie: SECRET\r\n");
    let headers = "--header 'X-Key: SECRET' --header @headers";
    let ran = scratch.run(&format!(
        "fwmount --log-file log {headers} '{url}' m
         findmnt m
         cat m/a"
    ));
    let shown = [ran.out, ran.err, scratch.text("log")].concat();
    assert_has(&shown, &[&format!("{}/a.zip", origin.url), "404"]);
    assert!(!shown.contains("SECRET"), "{shown}");
    assert_has(
        &origin.requests()[1],
        &["GET /next", "x-key: SECRET", "cookie: SECRET", "authorization: Basic dXNlcjpTRUNSRVQ="],
    );
    assert!(!mirror.requests().is_empty());
    for request in mirror.requests() {
        let (_, headers) = request.split_once('\n').unwrap();
        assert!(!headers.contains("SECRET"), "{request}");
        assert!(!request.contains("authorization"), "{request}");
    }
}

#[test]
fn the_proxy_variables_are_honoured() {
    for (variables, is_used) in [
        ("http_proxy=$P", true),
        ("ALL_PROXY=$P", true),
        ("https_proxy=$P", false),
        ("http_proxy=$P no_proxy=127.0.0.1", false),
    ] {
        let proxy = sound_server();
        let server = sound_server();
        let variables = variables.replace("$P", &proxy.url);
        Scratch::new().sh(&format!("{variables} fwmount ls {}/a.zip", server.url));
        assert_eq!(proxy.requests().is_empty(), !is_used, "{variables}");
        assert_eq!(server.requests().is_empty(), is_used, "{variables}");
    }
}

#[test]
fn a_socks_proxy_is_refused() {
    let server = sound_server();
    let proxy = server.url.replace("http", "socks5");
    Scratch::new()
        .refused(&format!("all_proxy={proxy} fwmount ls {}/a.zip", server.url), &["SOCKS"]);
}

#[test]
fn a_forbidden_piece_is_not_taken_for_the_end_of_its_set() {
    let server = Scripted::start(|_, request| match request.contains("chunk.0") {
        true => range(request),
        false => response("403 Forbidden", "", b""),
    });
    let command = format!("fwmount '{}/a.img_sparsechunk.0?sig=1' m", server.url);
    Scratch::new().refused(&command, &["a.img_sparsechunk.1", "403", "every piece"]);
}

#[test]
fn a_mirror_that_goes_down_is_given_up() {
    let failing = Scripted::start(|number, request| match number {
        0 => range(request),
        _ => response("503 Down", "", b""),
    });
    assert_serves_the_package(&with_mirrors(failing, sound_server()));
}

#[test]
fn a_misplaced_url_is_quoted_without_its_credentials() {
    let scratch = Scratch::with("a.zip", package());
    let url = sound_server().url.replace("//", "//u:SECRET@") + "/b?sig=SECRET";
    for command in ["cat a.zip '$U'", "ls a.zip x '$U'", "map a.zip '$U'", "ls ' $U'"] {
        let shown = scratch.run(&format!("fwmount {}", command.replace("$U", &url))).err;
        assert!(shown.contains("127.0.0.1") && !shown.contains("SECRET"), "{shown}");
    }
}

#[test]
fn the_url_of_one_piece_brings_in_the_others() {
    let image = noise(1, 12 * 4096);
    let scratch = Scratch::with("mapped/super_map.csv", crate::sets::SUPER_MAP);
    for (number, piece) in pieces(&image, 3).iter().enumerate() {
        scratch.write(&format!("counted/super_{}.img", number + 9), piece);
        scratch.write(&format!("padded/super.{:03}", number + 9), piece);
        scratch.write(
            &format!("mapped/super.{number}.12ab34{}.img", ["00", "11", "bb"][number]),
            piece,
        );
    }
    scratch.write("whole", &image);
    let nginx = Nginx::start(&scratch);
    for path in ["counted/super_10.img", "padded/super.011", "mapped/super.1.12ab3411.img"] {
        let url = format!("{}/{path}", nginx.url);
        scratch.sh(&format!("{TRUST} fwmount cat {url} by-name/super.img | cmp - whole"));
    }
}

#[test]
fn a_weak_etag_does_not_outweigh_a_new_date() {
    let server = Scripted::start(|number, request| {
        let validators = format!(
            "ETag: W/\"1\"\r\nLast-Modified: Mon, 0{} Jan 2024 00:00:00 GMT",
            1 + number / 2
        );
        range_with(request, &validators)
    });
    Scratch::new()
        .refused(&format!("fwmount cat {}/a.zip a", server.url), &["changed on the server"]);
}

#[test]
fn a_weak_etag_alone_gets_a_warning() {
    let server = Scripted::start(|_, request| range_with(request, "ETag: W/\"1\""));
    assert_has(
        &Scratch::new().run(&format!("fwmount ls {}/a.zip", server.url)).err,
        &["strong ETag"],
    );
}

/// A server that leads to a mirror that goes down after two answers, and then to `second`.
fn with_failing_mirror(second: Scripted) -> Scripted {
    let first = Scripted::start(|number, request| match number {
        0 | 1 => range_with(request, "ETag: \"one\""),
        _ => response("503 Down", "", b""),
    });
    with_mirrors(first, second)
}

#[test]
fn another_mirror_may_have_another_etag() {
    let second = Scripted::start(|_, request| range_with(request, "ETag: \"two\""));
    assert_serves_the_package(&with_failing_mirror(second));
}

#[test]
fn another_mirror_with_other_bytes_is_refused_though_it_has_the_same_etag() {
    let second = Scripted::start(|_, request| range_of(&noise(2, MIB), request, "ETag: \"one\""));
    let server = with_failing_mirror(second);
    Scratch::new()
        .refused(&format!("fwmount cat {}/a.zip a", server.url), &["changed on the server"]);
}

#[test]
fn retry_after_may_be_a_date_by_the_servers_clock() {
    let ready = Instant::now() + Duration::from_secs(2);
    let server = Scripted::start(move |_, request| match Instant::now() < ready {
        true => {
            let headers =
                "Date: Sun, 06 Nov 1994 08:49:37 GMT\r\nRetry-After: Sun Nov  6 08:49:40 1994\r\n";
            response("429 Slow down", headers, b"")
        }
        false => range(request),
    });
    assert_serves_the_package(&server);
    let requests = server.requests();
    let tries = requests.iter().filter(|request| request.contains("bytes=0-")).count();
    assert!(matches!(tries, 1 | 2), "{requests:?}");
}

#[test]
fn a_200_is_a_whole_answer_for_a_small_file() {
    let small = zip(&[("a", STORED, b"text")]);
    let head =
        format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{:x}\r\n", small.len());
    let chunked = [head.as_bytes(), &small, b"\r\n0\r\n\r\n"].concat();
    for answer in [response("200 OK", "", &small), chunked] {
        let server = Scripted::start(move |_, _| answer.clone());
        assert_eq!(Scratch::new().cat(&format!("{}/a.zip a", server.url)), b"text");
    }
}

#[test]
fn a_server_may_send_more_than_was_asked_for() {
    assert_serves_the_package(&Scripted::start(|_, request| {
        let (first, last) = wanted_range(request);
        partial_content(&package(), (first.saturating_sub(1000), last + 1000), ETAG)
    }));
}

#[test]
fn a_relative_redirect_is_resolved_by_rfc_3986() {
    let server = Scripted::start(|_, request| match request.split(' ').nth(1).unwrap() {
        "/a.zip" => response("302 Found", "Location: x/y/../z/./b.zip?to=a:b#part\r\n", b""),
        "/x/z/b.zip?to=a:b" => range(request),
        _ => response("404 Absent", "", b""),
    });
    assert_serves_the_package(&server);
}

#[test]
fn a_password_with_a_delimiter_is_neither_printed_nor_sent() {
    let bystander = sound_server();
    let server = sound_server();
    // The user is 127.0.0.1, and the password starts with the bystander's port.
    for rest_of_password in ["/SECRET", "?SECRET", "#SECRET", "/x@SECRET"] {
        let url =
            format!("{}{rest_of_password}@{}/a.zip", bystander.url, &server.url["http://".len()..]);
        let ran = Scratch::new().run(&format!("fwmount ls '{url}'"));
        assert_has(&ran.err, &["%2F"]);
        assert!(!ran.err.contains("SECRET") && !ran.err.contains(&bystander.url), "{}", ran.err);
    }
    assert!(bystander.requests().is_empty());
}

#[test]
fn a_mount_whose_server_is_silent_can_be_ended() {
    let server = Scripted::start(|number, request| {
        std::thread::sleep(Duration::from_secs(if number < 2 { 0 } else { 100 }));
        range_of(&vec![0; 16 * MIB], request, ETAG)
    });
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "fwmount --direct-io --timeout 200 {}/a.zip m
         stat m m/a",
        server.url
    ));
    let daemon = scratch.server("m");
    let file = Arc::new(std::fs::File::open(scratch.path("m/a")).unwrap());
    for reader in 1..30 {
        let file = file.clone();
        std::thread::spawn(move || file.read_at(&mut [0; 16], reader * 500_000));
    }
    wait_until(|| server.requests().len() >= 2 + 7);
    scratch.sh("sleep 0.3
                timeout 30 fwmount unmount --lazy m");
    assert!(scratch.mounts().is_empty());
    scratch.sh(&format!("kill {daemon}"));
    wait_for_exit(daemon);
}

#[test]
fn every_command_takes_the_signed_links_of_a_set() {
    let image = noise(1, 8 * 4096);
    let parts = pieces(&image, 2);
    let server = Scripted::start(move |_, request| {
        let is_signed = |n: &usize| request.contains(&format!("chunk.{n}?sig={n}"));
        (0..2)
            .find(is_signed)
            .map_or(response("403 Forbidden", "", b""), |n| response("200 OK", "", &parts[n]))
    });
    let signed_link = |n| format!("'{}/a.img_sparsechunk.{n}?sig={n}'", server.url);
    let first = signed_link(0);
    let second = signed_link(1);
    let scratch = Scratch::new();
    for inputs in [format!("{first} {second}"), format!("{first} --input {second}")] {
        assert_same(&scratch.cat(&format!("{inputs} a.img.raw")), &image);
        assert_eq!(scratch.ls(&format!("{inputs} by-name")), "a.img");
        scratch.sh(&format!(
            "fwmount info {inputs}
             fwmount map {inputs} a.img.raw"
        ));
        scratch.sh(&format!("fwmount extract --force {inputs} -C out"));
        assert_same(&scratch.read("out/a.img"), &image);
    }
}

#[test]
fn a_local_input_takes_only_one_path() {
    let scratch = Scratch::with("a.zip", package());
    assert_eq!(scratch.run("fwmount ls a.zip one two").status, 2);
}

#[test]
fn the_daemon_finds_a_relative_ssl_cert_file() {
    let scratch = Scratch::with("a.zip", package());
    let nginx = Nginx::start(&scratch);
    let location = format!("Location: {}/a.zip\r\n", nginx.url);
    let server = Scripted::start(move |number, request| match number {
        0 | 1 => range(request),
        _ => response("302 Found", &location, b""),
    });
    scratch.sh(&format!("SSL_CERT_FILE=cert.pem fwmount {}/a.zip m", server.url));
    assert_same(&scratch.read("m/a"), &noise(1, MIB));
}

#[test]
fn a_content_encoding_that_is_only_a_label_moves_no_offset() {
    for label in ["", "UTF-8", "aws-chunked", "gzip"] {
        let server = Scripted::start(move |_, request| {
            range_with(request, &format!("Content-Encoding: {label}"))
        });
        assert_same(&Scratch::new().cat(&format!("{}/a.zip a", server.url)), &noise(1, MIB));
    }
}

#[test]
fn an_informational_response_may_come_first() {
    for status in ["100 Continue", "103 Early Hints"] {
        let server = Scripted::start(move |_, request| {
            [format!("HTTP/1.1 {status}\r\n\r\n").into_bytes(), range(request)].concat()
        });
        for _ in 0..5 {
            assert_same(&Scratch::new().cat(&format!("{}/a.zip a", server.url)), &noise(1, MIB));
        }
    }
}
