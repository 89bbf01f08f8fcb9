//! Inputs by URL, against nginx and against a faulty server, both on loopback.

use std::{
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    os::unix::fs::FileExt,
    process::Child,
    sync::{Arc, Mutex},
};

use crate::common::{build::*, *};

struct Nginx {
    process: Child,
    url: String,
}

impl Nginx {
    /// Serves the scratch folder over TLS with the certificate `cert.pem`, and logs to `access`.
    fn start(scratch: &Scratch) -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|name| format!("{name}_temp_path tmp;"))
            .concat();
        scratch.write("nginx.conf", format!(
            "daemon off; master_process off; pid pid; events {{}}
             http {{ {temporary} log_format short '$connection $body_bytes_sent'; access_log access short;
                     server {{ listen 127.0.0.1:{port} ssl; ssl_certificate cert.pem; ssl_certificate_key key.pem; root .; }} }}"
        ));
        scratch.sh("openssl req -x509 -nodes -subj /CN=test -newkey ec -pkeyopt ec_paramgen_curve:P-256 -keyout key.pem -out cert.pem \
                    -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE");
        let process =
            scratch.command("exec nginx -p $PWD -e errors -c nginx.conf").spawn().unwrap();
        let nginx = Self { process, url: format!("https://127.0.0.1:{port}") };
        wait_until(|| TcpStream::connect(("127.0.0.1", port)).is_ok());
        nginx
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

const TRUST: &str = "export SSL_CERT_FILE=$PWD/cert.pem";

/// The requests, connections and bytes since the last call.
fn traffic(scratch: &Scratch) -> Vec<usize> {
    let totals = scratch.sh("awk '{ seen[$1]; bytes += $2 } END { for (c in seen) n++; print NR, n, bytes }' access; : > access");
    totals.split_whitespace().map(|total| total.parse().unwrap()).collect()
}

#[test]
fn one_file_costs_few_requests_and_every_package_reads_whole() {
    let scratch = with_firmware();
    let nginx = Nginx::start(&scratch);
    let url = format!("{}/fw/in", nginx.url);
    scratch.sh(&format!("{TRUST}; fwmount cat {url}/ota.zip by-name/system/build.prop | cmp - fw/tree/system/build.prop"));
    assert!(matches!(traffic(&scratch)[..], [..=20, 1, bytes] if bytes < 4 * MIB));
    for package in
        ["ota.zip", "factory.zip", "AP.tar.md5", "system.img", "split/super.img_sparsechunk.3"]
    {
        scratch.sh(&format!("{TRUST}; fwmount {url}/{package} m; cmp m/by-name/system.img fw/raw/system.img; fwmount unmount m"));
    }
    traffic(&scratch);
    let size = scratch.read("fw/in/system.img").len();
    scratch
        .sh(&format!("{TRUST}; fwmount cat {url}/system.img system.img | cmp - fw/in/system.img"));
    assert!(matches!(traffic(&scratch)[..], [..=30, _, bytes] if bytes == size));
    scratch.sh(&format!(
        "{TRUST}; fwmount verify {url}/ota.zip; fwmount {url}/ota.zip; test -d ota/by-name"
    ));
    scratch.refused(&format!("fwmount info {url}/ota.zip"), &["certificate"]);
    scratch.refused(&format!("{TRUST}; fwmount {url}/absent.zip m"), &["absent.zip", "404"]);
}

#[test]
fn a_file_that_changes_on_the_server_gives_eio() {
    let scratch = Scratch::with("a.zip", zip(&[("a", STORED, &noise(1, MIB))]));
    let nginx = Nginx::start(&scratch);
    scratch.sh(&format!(
        "{TRUST}; touch -d @1000 a.zip; fwmount --log-file log {}/a.zip m",
        nginx.url
    ));
    scratch.write("a.zip", zip(&[("a", STORED, &noise(2, MIB))]));
    scratch.assert_eio("m/a");
    assert_has(&scratch.text("log"), &["changed on the server"]);
}

/// A server that answers each request with what `answer` makes of its number and its text, and
/// then closes the connection.
struct Faulty {
    url: String,
    requests: Arc<Mutex<Vec<String>>>,
}

fn faulty(answer: impl Fn(usize, &str) -> Vec<u8> + Send + Sync + 'static) -> Faulty {
    let (listener, answer) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(answer));
    let server = Faulty {
        url: format!("http://{}", listener.local_addr().unwrap()),
        requests: Arc::default(),
    };
    let requests = server.requests.clone();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let (answer, requests) = (answer.clone(), requests.clone());
            std::thread::spawn(move || {
                loop {
                    let lines = BufReader::new(&stream)
                        .lines()
                        .map_while(Result::ok)
                        .take_while(|line| !line.is_empty());
                    let request = lines.collect::<Vec<_>>().join("\n");
                    let number = {
                        let mut requests = requests.lock().unwrap();
                        requests.push(request.clone());
                        requests.len() - 1
                    };
                    // As a proxy, it answers the tunnelled request itself.
                    if !request.starts_with("CONNECT") {
                        return stream.write_all(&answer(number, &request));
                    }
                    stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
                }
            });
        }
    });
    server
}

fn response(status: &str, headers: &str, body: &[u8]) -> Vec<u8> {
    [
        format!(
            "HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {}\r\n{headers}\r\n",
            body.len()
        )
        .as_bytes(),
        body,
    ]
    .concat()
}

fn package() -> Vec<u8> {
    zip(&[("a", STORED, &noise(1, MIB))])
}

/// The range asked for, moved by `shift` and cut to `most` bytes.
fn range_with(request: &str, validator: &str, shift: usize, most: usize) -> Vec<u8> {
    let (first, last) = request
        .lines()
        .find_map(|line| line.strip_prefix("range: bytes="))
        .unwrap()
        .split_once('-')
        .unwrap();
    let (file, first) = (package(), first.parse::<usize>().unwrap() + shift);
    let last = last.parse::<usize>().unwrap().min(file.len() - 1).min(first + most - 1);
    response(
        "206 Partial Content",
        &format!("Content-Range: bytes {first}-{last}/{}\r\n{validator}\r\n", file.len()),
        &file[first..=last],
    )
}

fn range(request: &str) -> Vec<u8> {
    range_with(request, "ETag: \"1\"", 0, MIB)
}

#[test]
fn resets_stalls_429_and_5xx_are_tried_again() {
    let server = faulty(|number, request| match number {
        0 => Vec::new(),
        1 => response("503 Busy", "", b""),
        3 => response("429 Slow down", "Retry-After: 1\r\n", b""),
        5 => {
            std::thread::sleep(std::time::Duration::from_secs(30));
            Vec::new()
        }
        7 | 8 => range(request)[..30_000].to_vec(),
        _ => range_with(request, "ETag: \"1\"", 0, 50_000),
    });
    let scratch = Scratch::with("expected", noise(1, MIB));
    scratch.sh(&format!("fwmount cat --timeout 2 {}/a.zip a | cmp - expected", server.url));
}

#[test]
fn servers_that_cannot_be_trusted_are_refused() {
    type Answer = fn(usize, &str) -> Vec<u8>;
    let cases: [(Answer, &str); 6] = [
        (|_, _| response("200 OK", "", &package()), "ignores Range"),
        (|_, _| response("500 Broken", "", b""), "gave up after 6 tries"),
        (|_, _| response("302 Found", "Location: again\r\n", b""), "redirects more than"),
        (|_, request| range_with(request, "ETag: \"1\"", 1, MIB), "sends bytes 1 to"),
        (|_, request| range_with(request, "Content-Encoding: gzip", 0, MIB), "compresses"),
        (
            |number, request| range_with(request, &format!("Last-Modified: {number}"), 0, MIB),
            "changed on the server",
        ),
    ];
    for (answer, cause) in cases {
        Scratch::new().refused(&format!("fwmount {}/a.zip m", faulty(answer).url), &[cause]);
    }
}

#[test]
fn credentials_reach_only_the_host_that_they_are_for() {
    let mirror = faulty(
        |number, request| if number < 2 { range(request) } else { response("404 Gone", "", b"") },
    );
    let location = format!("Location: {}/b.zip?signature=SECRET\r\n", mirror.url);
    let origin = faulty(move |_, request| match request.starts_with("GET /a.zip") {
        true => response("301 Moved", "Location: /next\r\n", b""),
        false => response("307 Moved", &location, b""),
    });
    let url = origin.url.replace("//", "//user:SECRET@") + "/a.zip?token=SECRET";
    let scratch = Scratch::with("headers", "Cookie: SECRET\r\n");
    let ran = scratch.run(&format!("fwmount --log-file log --header 'X-Key: SECRET' --header @headers '{url}' m; findmnt m; cat m/a"));
    let shown = [ran.out, ran.err, scratch.text("log")].concat();
    assert_has(&shown, &[&format!("{}/a.zip", origin.url), "404"]);
    assert!(!shown.contains("SECRET"), "{shown}");
    assert_has(
        &origin.requests.lock().unwrap()[1],
        &["GET /next", "x-key: SECRET", "cookie: SECRET", "authorization: Basic dXNlcjpTRUNSRVQ="],
    );
    for request in mirror.requests.lock().unwrap().iter() {
        assert!(
            !request.split_once('\n').unwrap().1.contains("SECRET")
                && !request.contains("authorization"),
            "{request}"
        );
    }
}

#[test]
fn the_proxy_variables_are_honoured() {
    let (proxy, server) =
        (faulty(|_, request| range(request)), faulty(|_, request| range(request)));
    for (variables, is_used) in [
        ("http_proxy=$P", true),
        ("ALL_PROXY=$P", true),
        ("https_proxy=$P", false),
        ("http_proxy=$P no_proxy=127.0.0.1", false),
    ] {
        Scratch::new().sh(&format!("P={}; {variables} fwmount ls {}/a.zip", proxy.url, server.url));
        let counts = [&proxy, &server]
            .map(|host| std::mem::take(&mut *host.requests.lock().unwrap()).is_empty());
        assert_eq!(counts, [!is_used, is_used], "{variables}");
    }
}

#[test]
fn a_socks_proxy_is_refused() {
    let server = faulty(|_, request| range(request));
    let proxy = server.url.replace("http", "socks5");
    Scratch::new()
        .refused(&format!("all_proxy={proxy} fwmount ls {}/a.zip", server.url), &["SOCKS"]);
}

#[test]
fn a_forbidden_piece_is_not_taken_for_the_end_of_its_set() {
    let server = faulty(|_, request| match request.contains("chunk.0") {
        true => range(request),
        false => response("403 Forbidden", "", b""),
    });
    let command = format!("fwmount '{}/a.img_sparsechunk.0?sig=1' m", server.url);
    Scratch::new().refused(&command, &["a.img_sparsechunk.1", "403", "every piece"]);
}

#[test]
fn a_mirror_that_goes_down_is_given_up() {
    let failing = faulty(|number, request| match number {
        0 => range(request),
        _ => response("503 Down", "", b""),
    });
    let mirrors = [failing.url, faulty(|_, request| range(request)).url];
    let origin = faulty(move |number, _| {
        response("302 Found", &format!("Location: {}/a.zip\r\n", mirrors[number.min(1)]), b"")
    });
    Scratch::with("expected", noise(1, MIB))
        .sh(&format!("fwmount cat {}/a.zip a | cmp - expected", origin.url));
}

#[test]
fn a_misplaced_url_is_quoted_without_its_credentials() {
    let scratch = Scratch::with("a.zip", package());
    let url =
        faulty(|_, request| range(request)).url.replace("//", "//u:SECRET@") + "/b?sig=SECRET";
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
        scratch.sh(&format!("{TRUST}; fwmount cat {url} by-name/super.img | cmp - whole"));
    }
}

/// Like [`range`], but of a file whose member `a` is `contents`.
fn range_of(contents: &[u8], request: &str, validators: &str) -> Vec<u8> {
    let file = zip(&[("a", STORED, contents)]);
    let (first, last) = wanted(request);
    let last = last.min(file.len() - 1);
    let headers = format!("Content-Range: bytes {first}-{last}/{}\r\n{validators}\r\n", file.len());
    response("206 Partial Content", &headers, &file[first..=last])
}

fn wanted(request: &str) -> (usize, usize) {
    let range = request.lines().find_map(|line| line.strip_prefix("range: bytes=")).unwrap();
    let (first, last) = range.split_once('-').unwrap();
    (first.parse().unwrap(), last.parse().unwrap())
}

#[track_caller]
fn assert_serves_the_package(server: &Faulty) {
    assert_same(&Scratch::new().cat(&format!("{}/a.zip a", server.url)), &noise(1, MIB));
}

#[test]
fn a_weak_etag_does_not_outweigh_a_new_date() {
    let server = faulty(|number, request| {
        let validators = format!(
            "ETag: W/\"1\"\r\nLast-Modified: Mon, 0{} Jan 2024 00:00:00 GMT",
            1 + number / 2
        );
        range_with(request, &validators, 0, MIB)
    });
    Scratch::new()
        .refused(&format!("fwmount cat {}/a.zip a", server.url), &["changed on the server"]);
}

#[test]
fn a_weak_etag_alone_gets_a_warning() {
    let server = faulty(|_, request| range_with(request, "ETag: W/\"1\"", 0, MIB));
    assert_has(
        &Scratch::new().run(&format!("fwmount ls {}/a.zip", server.url)).err,
        &["strong ETag"],
    );
}

/// A server that leads to a mirror that goes down after two answers, and then to `second`.
fn with_failing_mirror(second: Faulty) -> Faulty {
    let first = faulty(|number, request| match number {
        0 | 1 => range_with(request, "ETag: \"one\"", 0, MIB),
        _ => response("503 Down", "", b""),
    });
    let mirrors = [first.url, second.url];
    faulty(move |number, _| {
        response("302 Found", &format!("Location: {}/a.zip\r\n", mirrors[number.min(1)]), b"")
    })
}

#[test]
fn another_mirror_may_have_another_etag() {
    let second = faulty(|_, request| range_with(request, "ETag: \"two\"", 0, MIB));
    assert_serves_the_package(&with_failing_mirror(second));
}

#[test]
fn another_mirror_with_other_bytes_is_refused_though_it_has_the_same_etag() {
    let second = faulty(|_, request| range_of(&noise(2, MIB), request, "ETag: \"one\""));
    let server = with_failing_mirror(second);
    Scratch::new()
        .refused(&format!("fwmount cat {}/a.zip a", server.url), &["changed on the server"]);
}

#[test]
fn retry_after_may_be_a_date_by_the_servers_clock() {
    let ready = std::time::Instant::now() + std::time::Duration::from_secs(2);
    let server = faulty(move |_, request| match std::time::Instant::now() < ready {
        true => {
            let headers =
                "Date: Sun, 06 Nov 1994 08:49:37 GMT\r\nRetry-After: Sun Nov  6 08:49:40 1994\r\n";
            response("429 Slow down", headers, b"")
        }
        false => range(request),
    });
    assert_serves_the_package(&server);
    let requests = server.requests.lock().unwrap();
    assert!(requests.iter().filter(|request| request.contains("bytes=0-")).count() <= 2);
}

#[test]
fn a_200_is_a_whole_answer_for_a_small_file() {
    let small = zip(&[("a", STORED, b"text")]);
    let head =
        format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{:x}\r\n", small.len());
    let chunked = [head.as_bytes(), &small, b"\r\n0\r\n\r\n"].concat();
    for answer in [response("200 OK", "", &small), chunked] {
        let server = faulty(move |_, _| answer.clone());
        assert_eq!(Scratch::new().cat(&format!("{}/a.zip a", server.url)), b"text");
    }
}

#[test]
fn a_server_may_send_more_than_was_asked_for() {
    assert_serves_the_package(&faulty(|_, request| {
        let (first, last) = wanted(request);
        range(&format!("range: bytes={}-{}", first.saturating_sub(1000), last + 1000))
    }));
}

#[test]
fn a_relative_redirect_is_resolved_by_rfc_3986() {
    let server = faulty(|_, request| match request.split(' ').nth(1).unwrap() {
        "/a.zip" => response("302 Found", "Location: x/y/../z/./b.zip?to=a:b#part\r\n", b""),
        "/x/z/b.zip?to=a:b" => range(request),
        _ => response("404 Absent", "", b""),
    });
    assert_serves_the_package(&server);
}

#[test]
fn a_password_with_a_delimiter_is_neither_printed_nor_sent() {
    let bystander = faulty(|_, request| range(request));
    let server = faulty(|_, request| range(request));
    // The user is 127.0.0.1, and the password starts with the bystander's port.
    for rest_of_password in ["/SECRET", "?SECRET", "#SECRET", "/x@SECRET"] {
        let url =
            format!("{}{rest_of_password}@{}/a.zip", bystander.url, &server.url["http://".len()..]);
        let ran = Scratch::new().run(&format!("fwmount ls '{url}'"));
        assert_has(&ran.err, &["%2F"]);
        assert!(!ran.err.contains("SECRET") && !ran.err.contains(&bystander.url), "{}", ran.err);
    }
    assert!(bystander.requests.lock().unwrap().is_empty());
}

#[test]
fn a_mount_whose_server_is_silent_can_be_ended() {
    let server = faulty(|number, request| {
        std::thread::sleep(std::time::Duration::from_secs(if number < 2 { 0 } else { 100 }));
        range_of(&vec![0; 16 * MIB], request, "ETag: \"1\"")
    });
    let scratch = Scratch::new();
    scratch.sh(&format!("fwmount --direct-io --timeout 200 {}/a.zip m; stat m m/a", server.url));
    let daemon = scratch.server("m");
    let file = Arc::new(std::fs::File::open(scratch.path("m/a")).unwrap());
    for reader in 1..30 {
        let file = file.clone();
        std::thread::spawn(move || file.read_at(&mut [0; 16], reader * 500_000));
    }
    wait_until(|| server.requests.lock().unwrap().len() >= 2 + 7);
    scratch.sh("sleep 0.3; timeout 30 fwmount unmount --lazy m");
    assert!(scratch.mounts().is_empty());
    scratch.sh(&format!("kill {daemon}"));
    wait_until(|| std::fs::read_link(format!("/proc/{daemon}/exe")).is_err());
}

#[test]
fn every_command_takes_the_signed_links_of_a_set() {
    let image = noise(1, 8 * 4096);
    let parts = pieces(&image, 2);
    let server = faulty(move |_, request| {
        let is_signed = |n: &usize| request.contains(&format!("chunk.{n}?sig={n}"));
        (0..2)
            .find(is_signed)
            .map_or(response("403 Forbidden", "", b""), |n| response("200 OK", "", &parts[n]))
    });
    let [first, second] = [0, 1].map(|n| format!("'{}/a.img_sparsechunk.{n}?sig={n}'", server.url));
    let scratch = Scratch::new();
    for inputs in [format!("{first} {second}"), format!("{first} --input {second}")] {
        assert_same(&scratch.cat(&format!("{inputs} a.img.raw")), &image);
        assert_eq!(scratch.ls(&format!("{inputs} by-name")), "a.img");
        scratch.sh(&format!("fwmount info {inputs}; fwmount map {inputs} a.img.raw"));
        scratch.sh(&format!("fwmount extract --force {inputs} -C out"));
        assert_same(&scratch.read("out/a.img"), &image);
    }
    scratch.write("a.zip", package());
    assert_eq!(scratch.run("fwmount ls a.zip one two").status, 2);
}

#[test]
fn the_daemon_finds_a_relative_ssl_cert_file() {
    let scratch = Scratch::with("a.zip", package());
    let nginx = Nginx::start(&scratch);
    let location = format!("Location: {}/a.zip\r\n", nginx.url);
    let server = faulty(move |number, request| match number {
        0 | 1 => range(request),
        _ => response("302 Found", &location, b""),
    });
    scratch.sh(&format!("SSL_CERT_FILE=cert.pem fwmount {}/a.zip m", server.url));
    assert_same(&scratch.read("m/a"), &noise(1, MIB));
}
