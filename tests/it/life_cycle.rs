//! Mount points, the daemon, signals, exit codes and ordinary users.

use crate::common::{build::*, namespace::*, *};

fn with_package() -> Scratch {
    Scratch::with("ota.zip", zip(&[("a", STORED, b"text")]))
}

#[test]
fn the_mount_is_read_only_nosuid_nodev_and_typed() {
    let scratch = with_package();
    scratch.sh("fwmount -o rw,dev,suid ota.zip m");
    let row = scratch.sh("findmnt -no FSTYPE,VFS-OPTIONS,SOURCE m");
    assert_has(&row, &["fuse.fwmount ro,nosuid,nodev", "/ota.zip"]);
    assert_has(&scratch.run("echo x > m/a").err, &["Read-only file system"]);
}

#[test]
fn a_mount_point_that_fwmount_made_goes_away_and_no_other_does() {
    let scratch = with_package();
    assert_eq!(scratch.sh("fwmount ota.zip").trim(), scratch.path("ota").to_str().unwrap());
    scratch.sh("fwmount ota.zip
                cmp ota/a 'ota~1/a'
                mkdir mine
                fwmount ota.zip mine
                fwmount ota.zip new
                fwmount unmount ota
                fwmount unmount 'ota~1/'
                fwmount unmount mine
                umount new");
    wait_until(|| scratch.sh("ls") == "mine\nota.zip\n");
    assert!(scratch.mounts().is_empty());
}

#[test]
fn signals_unmount_cleanly_even_when_busy() {
    for signal in ["INT", "TERM"] {
        let scratch = with_package();
        let mut child = scratch.command("exec fwmount -f ota.zip m >/dev/null").spawn().unwrap();
        wait_until(|| scratch.path("m/a").exists());
        let _busy = std::fs::File::open(scratch.path("m/a")).unwrap();
        scratch.sh(&format!("kill -{signal} {}", child.id()));
        assert_eq!(child.wait().unwrap().code(), Some(0));
        assert_eq!(scratch.sh("ls"), "ota.zip\n");
    }
}

#[test]
fn a_wrong_input_or_mount_point_gets_a_message_that_says_what_to_do() {
    let scratch = with_package();
    scratch.write("full/file", "");
    scratch.refused("fwmount absent.zip m", &["absent.zip: No such file"]);
    scratch.refused("fwmount ota.zip full", &["full: the mount point is not empty"]);
    scratch.refused("fwmount m ota.zip", &["the input comes first"]);
    scratch.refused("fwmount mount ota.zip m", &["mounting needs none"]);
    scratch.refused("fwmount ota.zip no/such/place", &["cannot make the mount point"]);
    scratch.refused("fwmount unmount full", &["nothing mounted there"]);
    scratch.refused("fwmount --log-file ota.zip ota.zip m", &["never written to"]);
    scratch.refused("fwmount <(cat ota.zip) m", &["pipe"]);
}

#[test]
fn a_mount_point_in_use_is_neither_mounted_on_nor_unmounted() {
    let scratch = with_package();
    scratch.sh("fwmount ota.zip 'é m'");
    scratch.refused("fwmount ota.zip 'é m'", &["in use", "fwmount unmount"]);
    scratch.refused(
        "exec 3<'é m/a'
         fwmount unmount 'é m'",
        &["busy", "--lazy"],
    );
}

#[test]
fn the_mount_of_a_killed_server_is_called_stale_and_unmounts() {
    let scratch = with_package();
    scratch.sh("fwmount ota.zip 'é m'");
    scratch.sh(&format!("kill -KILL {}", scratch.server("'é m'")));
    wait_until(|| scratch.run("getfattr -n user.fwmount.pid 'é m'").status != 0);
    scratch.refused("fwmount ota.zip 'é m'", &["stale", "fwmount unmount"]);
    scratch.sh("fwmount unmount 'é m'");
}

#[test]
fn a_usage_error_exits_with_2() {
    let scratch = with_package();
    for usage in [
        "",
        "--hole-fill 256 ota.zip",
        "--cache-size big ota.zip",
        "-o colour ota.zip",
        "info",
        "--nonsense ota.zip",
    ] {
        assert_eq!(scratch.run(&format!("fwmount {usage}")).status, 2, "{usage}");
    }
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3() {
    let script = "user fwmount ../ota.zip m >/dev/null
                  user cat m/a
                  user stat -c ' %U' m/a
                  findmnt -no FSTYPE m
                  cat m/a 2>/dev/null || echo closed to root
                  user fwmount unmount m
                  ls";
    let ran = in_namespace(&with_package(), "666", "", script);
    assert_eq!(ran.status, 0, "{}", ran.err);
    assert_eq!(ran.out, "text nobody\nfuse.fwmount\nclosed to root\n", "{}", ran.err);
}

#[test]
fn root_loop_mounts_out_of_a_users_mount_with_allow_root() {
    let scratch = Scratch::with("tree/file", "inside");
    scratch.sh("mke2fs -q -t ext4 -d tree raw 4M
                img2simg raw a.img");
    let script = "user fwmount --allow-root ../a.img m >/dev/null
                  mkdir k
                  mount -o ro,loop m/a.img.raw k
                  cat k/file";
    assert_has(
        &in_namespace(&scratch, "666", "", script).err,
        &["user_allow_other", "/etc/fuse.conf"],
    );
    let ran = in_namespace(&scratch, "666", "user_allow_other\n", script);
    assert_eq!(ran.out, "inside", "{}", ran.err);
}

#[test]
fn missing_fuse_gets_the_cure() {
    for (mode, before, cure) in [
        ("600", "", "chmod 666 /dev/fuse"),
        ("666", "mount -t tmpfs tmpfs /dev; mknod -m 666 /dev/null c 1 3", "modprobe fuse"),
        ("666", "mount --bind /dev/null $(realpath /bin/fusermount3)", "apt install fuse3"),
    ] {
        let scratch = with_package();
        let ran = in_namespace(&scratch, mode, "", &format!("{before}\nuser fwmount ../ota.zip m"));
        assert_eq!(ran.status, 1);
        assert_has(&ran.err, &[cure]);
        assert!(!scratch.path("home/m").exists());
    }
}
