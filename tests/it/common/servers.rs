//! HTTP servers on loopback: nginx, and one that answers as a test tells it to.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    process::Child,
    sync::{Arc, Mutex},
};

use super::{Scratch, wait_until};

/// Put before a command, this makes it trust the certificate of [`Nginx`].
pub const TRUST: &str = "SSL_CERT_FILE=$PWD/cert.pem";

const NGINX_CONF: &str = "
    daemon off;
    master_process off;
    pid pid;
    events {}
    http {
        client_body_temp_path tmp;
        proxy_temp_path tmp;
        fastcgi_temp_path tmp;
        uwsgi_temp_path tmp;
        scgi_temp_path tmp;
        map $status $file_bytes { 404 0; default $body_bytes_sent; }
        log_format short '$connection $file_bytes';
        access_log access short;
        server {
            listen 127.0.0.1:PORT ssl;
            ssl_certificate cert.pem;
            ssl_certificate_key key.pem;
            root .;
        }
    }";

pub struct Nginx {
    process: Child,
    pub url: String,
}

impl Nginx {
    /// Serves the scratch folder over TLS with the certificate `cert.pem`, and logs to `access`.
    pub fn start(scratch: &Scratch) -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        scratch.write("nginx.conf", NGINX_CONF.replace("PORT", &port.to_string()));
        scratch.sh("openssl req -x509 -nodes -subj /CN=test -keyout key.pem -out cert.pem \
                        -newkey ec -pkeyopt ec_paramgen_curve:P-256 \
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

#[derive(Debug)]
pub struct Traffic {
    pub requests: usize,
    pub connections: usize,
    pub bytes: usize,
}

/// What the [`Nginx`] of `scratch` has served.
pub fn traffic(scratch: &Scratch) -> Traffic {
    let log = scratch.text("access");
    let rows: Vec<_> = log.lines().map(|row| row.split_once(' ').unwrap()).collect();
    let connections: std::collections::HashSet<_> =
        rows.iter().map(|(connection, _)| connection).collect();
    let bytes = rows.iter().map(|(_, bytes)| bytes.parse::<usize>().unwrap()).sum();
    Traffic { requests: rows.len(), connections: connections.len(), bytes }
}

/// A server that closes the connection after each answer, and records the requests.
pub struct Scripted {
    pub url: String,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Scripted {
    /// Answers each request with what `answer` makes of its number and its text.
    pub fn start(answer: impl Fn(usize, &str) -> Vec<u8> + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let server = Self { url, requests: Arc::default() };
        let requests = server.requests.clone();
        let answer = Arc::new(answer);
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let requests = requests.clone();
                let answer = answer.clone();
                std::thread::spawn(move || serve_connection(stream, &requests, &*answer));
            }
        });
        server
    }

    /// The requests so far, oldest first.
    pub fn requests(&self) -> Vec<String> {
        self.requests.lock().unwrap().clone()
    }
}

fn serve_connection(
    mut stream: TcpStream,
    requests: &Mutex<Vec<String>>,
    answer: &impl Fn(usize, &str) -> Vec<u8>,
) -> io::Result<()> {
    loop {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let request = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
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
}

/// A whole answer. Each line of `headers` ends in CRLF.
pub fn response(status: &str, headers: &str, body: &[u8]) -> Vec<u8> {
    let len = body.len();
    let head =
        format!("HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {len}\r\n{headers}\r\n");
    [head.as_bytes(), body].concat()
}

/// The first and the last byte that `request` asks for.
pub fn wanted_range(request: &str) -> (usize, usize) {
    let range = request.lines().find_map(|line| line.strip_prefix("range: bytes=")).unwrap();
    let (first, last) = range.split_once('-').unwrap();
    (first.parse().unwrap(), last.parse().unwrap())
}

/// An answer with the bytes of `file` from `first` to `last`, or to its end if that comes sooner.
pub fn partial_content(file: &[u8], (first, last): (usize, usize), headers: &str) -> Vec<u8> {
    let last = last.min(file.len() - 1);
    let headers = format!("Content-Range: bytes {first}-{last}/{}\r\n{headers}\r\n", file.len());
    response("206 Partial Content", &headers, &file[first..=last])
}
