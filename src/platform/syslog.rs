//! The system log, for a mount that has left its terminal.

use std::ffi::CString;

use log::Level;

pub fn write(level: Level, message: &str) {
    let Ok(message) = CString::new(message) else { return };
    let priority = if level == Level::Error { libc::LOG_ERR } else { libc::LOG_WARNING };
    // SAFETY: all strings are NUL-terminated, the identity is static, and the format takes one.
    unsafe {
        libc::openlog(c"fwmount".as_ptr(), libc::LOG_PID, libc::LOG_USER);
        libc::syslog(priority, c"%s".as_ptr(), message.as_ptr());
    }
}
