//! A temporary folder in which shell commands run with `fwmount` on the PATH.

use std::{
    fs,
    io::Write,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

pub const BINARY: &str = env!("CARGO_BIN_EXE_fwmount");

pub struct Scratch(tempfile::TempDir);

pub struct Ran {
    pub status: i32,
    pub out: String,
    pub err: String,
}

impl Scratch {
    pub fn new() -> Self {
        let folder = tempfile::Builder::new().prefix("fwmount-test-").tempdir().unwrap();
        fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o755)).unwrap();
        Self(folder)
    }

    pub fn with(name: &str, bytes: impl AsRef<[u8]>) -> Self {
        let scratch = Self::new();
        scratch.write(name, bytes);
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    #[track_caller]
    pub fn text(&self, name: &str) -> String {
        String::from_utf8_lossy(&self.read(name)).into()
    }

    #[track_caller]
    pub fn assert_eio(&self, name: &str) {
        assert_eq!(
            fs::read(self.path(name)).map(drop).map_err(|error| error.raw_os_error()),
            Err(Some(5)),
            "{name}"
        );
    }

    pub fn command(&self, script: &str) -> Command {
        let folder = Path::new(BINARY).parent().unwrap().display();
        let mut command = Command::new("bash");
        command
            .args(["-euo", "pipefail", "-c", script])
            .current_dir(self.0.path())
            .stdin(Stdio::null());
        command.env("PATH", format!("{folder}:{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap()));
        // The tests' servers are on loopback.
        for name in ["http_proxy", "https_proxy", "all_proxy", "no_proxy"] {
            command.env_remove(name).env_remove(name.to_uppercase());
        }
        command.env_remove("FWMOUNT_INDEX_DIR");
        command.env("LC_ALL", "C.UTF-8").env("TZ", "UTC");
        command
    }

    pub fn run(&self, script: &str) -> Ran {
        let output = self.command(script).output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Ran {
            status: output.status.code().unwrap_or(-1),
            out: text(&output.stdout),
            err: text(&output.stderr),
        }
    }

    /// Runs a script that must succeed, and returns its output.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let ran = self.run(script);
        assert_eq!(ran.status, 0, "{script}\n{}\n{}", ran.out, ran.err);
        ran.out
    }

    #[track_caller]
    pub fn json(&self, script: &str) -> serde_json::Value {
        serde_json::from_str(&self.sh(script)).unwrap()
    }

    /// Runs a script that must exit with 1 and a message that has all of `parts`.
    #[track_caller]
    pub fn refused(&self, script: &str, parts: &[&str]) {
        let ran = self.run(script);
        assert_eq!(ran.status, 1, "{script}\n{}\n{}", ran.out, ran.err);
        super::assert_has(&ran.err, parts);
        assert!(!ran.err.contains("internal error"), "{}", ran.err);
    }

    /// The status and the detail of every `check` in the report of `fwmount verify ARGUMENTS`.
    #[track_caller]
    pub fn findings(&self, arguments: &str, check: &str) -> Vec<(String, String)> {
        let ran = self.run(&format!("fwmount verify --json {arguments}"));
        let report: serde_json::Value =
            serde_json::from_str(&ran.out).unwrap_or_else(|_| panic!("{}", ran.err));
        assert_eq!(ran.status, i32::from(report["failed"] != 0));
        let text = |value: &serde_json::Value| value.as_str().unwrap().to_string();
        let all = report["checks"].as_array().unwrap().iter();
        let checks = all.filter(|finding| finding["check"] == check);
        checks.map(|finding| (text(&finding["status"]), text(&finding["detail"]))).collect()
    }

    /// Asserts that `fwmount verify ARGUMENTS` reports `check` with `status`.
    #[track_caller]
    pub fn assert_status(&self, arguments: &str, check: &str, status: &str) {
        let found = self.findings(arguments, check);
        assert!(
            found.iter().any(|finding| finding.0 == status),
            "{check} on {arguments}: {found:?}"
        );
    }

    /// What `fwmount cat ARGUMENTS` prints.
    #[track_caller]
    pub fn cat(&self, arguments: &str) -> Vec<u8> {
        self.sh(&format!("fwmount cat {arguments} > .printed"));
        self.read(".printed")
    }

    /// What `fwmount ls ARGUMENTS` prints, on one line.
    #[track_caller]
    pub fn ls(&self, arguments: &str) -> String {
        self.sh(&format!("fwmount ls {arguments}")).lines().collect::<Vec<_>>().join(" ")
    }

    /// The exit status of `fwmount diff ARGUMENTS`, and each line with single spaces.
    pub fn diff(&self, arguments: &str) -> (i32, Vec<String>) {
        let ran = self.run(&format!("fwmount diff {arguments}"));
        (ran.status, ran.out.lines().map(super::single_spaced).collect())
    }

    /// A line for each file of `input`: its path, its role, its partitions and who names them.
    #[track_caller]
    pub fn inventory(&self, input: &str) -> Vec<String> {
        let report = self.json(&format!("fwmount info --json {input} by-name"));
        let mut lines = Vec::new();
        for file in report["inventory"].as_array().unwrap() {
            let mut words = vec![&file["path"], &file["role"]];
            words.extend(file["partitions"].as_array().unwrap());
            words.push(&file["named_by"]);
            lines.push(words.iter().filter_map(|word| word.as_str()).collect::<Vec<_>>().join(" "));
        }
        lines
    }

    /// The mount points inside this folder, in the order mounted.
    pub fn mounts(&self) -> Vec<String> {
        let table = String::from_utf8_lossy(&fs::read("/proc/self/mounts").unwrap()).into_owned();
        let points = table
            .lines()
            .filter_map(|row| row.split(' ').nth(1))
            .map(|point| point.replace("\\040", " "));
        points.filter(|point| Path::new(point).starts_with(self.0.path())).collect()
    }

    /// Mounts `arguments` on `m` for the time of a script that must succeed. Returns its output.
    #[track_caller]
    pub fn while_mounted(&self, arguments: &str, script: &str) -> String {
        self.sh(&format!("fwmount {arguments} m"));
        let output = self.sh(script);
        self.sh("fwmount unmount m");
        output
    }

    /// The id of the process that serves `mount`.
    pub fn server(&self, mount: &str) -> u32 {
        self.sh(&format!("getfattr --only-values -n user.fwmount.pid {mount}")).parse().unwrap()
    }

    /// A figure from the status of the process that serves `mount`, in bytes.
    pub fn server_memory(&self, mount: &str, key: &str) -> usize {
        self.server_figure(mount, "status", key) << 10
    }

    /// The number after `key` in `/proc/PID/FILE`, for the process that serves `mount`.
    pub fn server_figure(&self, mount: &str, file: &str, key: &str) -> usize {
        let pid = self.server(mount);
        let figure = self.sh(&format!("awk '/^{key}:/ {{ print $2 }}' /proc/{pid}/{file}"));
        figure.trim().parse().unwrap()
    }

    /// Mounts `arguments` for the time of `script`, and returns how many bytes the server has read.
    #[track_caller]
    pub fn bytes_read(&self, arguments: &str, script: &str) -> usize {
        self.sh(&format!("fwmount --log-file log {arguments} m"));
        self.sh(script);
        let count = self.server_figure("m", "io", "rchar");
        self.sh("fwmount unmount m");
        count
    }

    /// A listing of the files that the process which serves `mount` has open.
    pub fn server_files(&self, mount: &str) -> String {
        self.sh(&format!("ls -l /proc/{}/fd", self.server(mount)))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        for point in self.mounts().iter().rev() {
            let _ = Command::new("umount").args(["-l", point]).status();
        }
    }
}

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "the condition never came true");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_for_exit(pid: u32) {
    wait_until(|| fs::read_link(format!("/proc/{pid}/exe")).is_err());
}

/// What a shell command makes of `input`.
#[track_caller]
pub fn filter(command: &str, input: &[u8]) -> Vec<u8> {
    let mut child = Command::new("bash")
        .args(["-euo", "pipefail", "-c", command])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    });
    assert!(output.status.success(), "{command}");
    output.stdout
}
