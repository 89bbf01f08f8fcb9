//! `-o OPTS`, as `mount` and fstab pass them.

use std::ffi::OsString;

use clap::CommandFactory;
use fuser::MountOption;

use super::args::Cli;

/// Meant for `mount` itself, or always in force. `mount` adds `rw,dev,suid` on its own, and the
/// mount stays read-only, nodev and nosuid all the same.
const IGNORED: &[&str] = &[
    "",
    "ro",
    "rw",
    "dev",
    "nodev",
    "suid",
    "nosuid",
    "exec",
    "async",
    "atime",
    "relatime",
    "nodiratime",
    "defaults",
    "auto",
    "noauto",
    "user",
    "users",
    "nouser",
    "owner",
    "nofail",
    "_netdev",
    "comment",
    "subtype",
    "fsname",
];

fn key(option: &str) -> &str {
    option.split_once('=').map_or(option, |(key, _)| key)
}

/// `option` as it goes to the kernel, if it does.
pub fn for_kernel(option: &str) -> Option<MountOption> {
    Some(match key(option) {
        "noexec" => MountOption::NoExec,
        "noatime" => MountOption::NoAtime,
        "default_permissions" => MountOption::DefaultPermissions,
        "auto_unmount" => MountOption::AutoUnmount,
        "max_read" | "context" | "fscontext" | "defcontext" | "rootcontext" => {
            MountOption::CUSTOM(option.into())
        }
        _ => return None,
    })
}

/// fwmount's own options among `options`, as the flags that they stand for.
pub fn as_flags(options: &[String]) -> Result<Vec<OsString>, String> {
    let command = Cli::command();
    let mut flags = Vec::new();
    for option in options {
        let key = key(option);
        if IGNORED.contains(&key) || key.starts_with("x-") || for_kernel(option).is_some() {
            continue;
        }
        let long = key.replace('_', "-");
        if long == "generate"
            || !command.get_arguments().any(|argument| argument.get_long() == Some(&long))
        {
            return Err(format!("unknown mount option '{key}'"));
        }
        flags.push(format!("--{long}{}", &option[key.len()..]).into());
    }
    Ok(flags)
}
