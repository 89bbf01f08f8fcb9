//! Moves into the background once the mount is ready.
//!
//! The fork comes first, while there is one thread. The child opens the input and mounts, with
//! the terminal still its own, and the parent only waits to pass on the outcome.

use std::{
    env,
    fs::File,
    io::{self, PipeWriter, Read, Write},
    path::PathBuf,
    process,
};

use rustix::process::{Pid, WaitOptions, setsid, waitpid};

use crate::error::Result;

/// The child's line to the waiting parent.
pub struct Daemon(PipeWriter);

/// Returns in the child. The parent exits: with 0 once the child detaches, else as the child did.
/// No other thread may have been started.
pub fn fork() -> Result<Daemon> {
    anchor_environment();
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the process has one thread, so the child inherits no lock that is held.
    let child = unsafe { libc::fork() };
    if child < 0 {
        return Err(io::Error::last_os_error().into());
    }
    let Some(child) = Pid::from_raw(child) else { return Ok(Daemon(writer)) };
    drop(writer);
    if reader.read_exact(&mut [0]).is_ok() {
        process::exit(0);
    }
    let status = waitpid(Some(child), WaitOptions::empty()).ok().flatten();
    process::exit(status.and_then(|(_, status)| status.exit_status()).unwrap_or(1));
}

/// Makes the paths in the environment absolute. They are used after the daemon has left its folder.
/// Those in options are resolved when the inputs are opened.
fn anchor_environment() {
    for (name, is_list) in
        [("TMPDIR", false), ("SSL_CERT_FILE", false), ("SSL_CERT_DIR", true), ("PATH", true)]
    {
        let Some(value) = env::var_os(name) else { continue };
        let anchored = if is_list {
            env::join_paths(env::split_paths(&value).map(absolute)).unwrap_or(value)
        } else {
            absolute(value.into()).into()
        };
        // SAFETY: the process has one thread.
        unsafe { env::set_var(name, anchored) };
    }
}

fn absolute(path: PathBuf) -> PathBuf {
    std::path::absolute(&path).unwrap_or(path)
}

impl Daemon {
    /// Lets go of the terminal and the working folder, and lets the parent exit.
    pub fn detach(mut self) -> io::Result<()> {
        setsid()?;
        env::set_current_dir("/")?;
        let null = File::options().read(true).write(true).open("/dev/null")?;
        rustix::stdio::dup2_stdin(&null)?;
        rustix::stdio::dup2_stdout(&null)?;
        rustix::stdio::dup2_stderr(&null)?;
        self.0.write_all(&[0])
    }
}
