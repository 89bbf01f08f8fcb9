//! A mount namespace in which tests act as an ordinary user.

use super::{BINARY, Ran, Scratch};

/// Runs `script` as root in a mount namespace of its own, in which /dev/fuse has the given mode
/// and /etc/fuse.conf the given text. `user` there runs a command as nobody.
pub fn in_namespace(scratch: &Scratch, mode: &str, conf: &str, script: &str) -> Ran {
    scratch.write("fuse.conf", conf);
    scratch.write(
        "script",
        format!(
            "mkdir -p dev home
             chown nobody home
             mount -t tmpfs tmpfs dev
             mknod -m {mode} dev/fuse c 10 229
             mount --bind dev/fuse /dev/fuse
             mount --bind fuse.conf /etc/fuse.conf
             cp {BINARY} dev/
             PATH=$PWD/dev:$PATH
             cd home
             user() {{ setpriv --reuid nobody --regid nogroup --clear-groups \"$@\"; }}
             trap 'for m in k m; do umount -l $m 2>/dev/null || true; done' EXIT
             {script}"
        ),
    );
    scratch.run("unshare -m bash -euo pipefail script")
}
