//! The manual says what the program does.

use crate::common::*;

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// Runs the commands of each `console` block, and compares what they print with the block.
#[test]
fn transcripts_are_true() {
    for page in ["README.md", "docs/tree.md", "docs/questions.md"] {
        let text = std::fs::read_to_string(format!("{PROJECT}/{page}")).unwrap();
        let scratch = with_firmware();
        scratch.sh("ln -s fw/in/* .");
        let blocks = text.split("```console").skip(1).map(|rest| rest.split("```").next().unwrap());
        let steps: Vec<_> = blocks.flat_map(|block| block.split("\n$ ").skip(1)).collect();
        assert!(steps.len() > 3, "{page}");
        for step in steps {
            let (command, expected) = step.split_once('\n').unwrap_or((step, ""));
            let printed = scratch
                .sh(command)
                .replace(scratch.path("").to_str().unwrap(), "/home/me/")
                .replace('\0', "");
            // On a terminal, `ls` puts names side by side and a mount gets a sentence.
            let words = |text: &str| single_spaced(&text.replace("Mounted at ", ""));
            assert_eq!(words(&printed), words(expected), "{page}: {command}");
        }
    }
}

#[test]
fn the_man_page_and_completions_are_current() {
    for (what, file) in [
        ("man", "fwmount.1"),
        ("bash", "completions/fwmount.bash"),
        ("zsh", "completions/_fwmount"),
        ("fish", "completions/fwmount.fish"),
    ] {
        let stored = std::fs::read_to_string(format!("{PROJECT}/man/{file}")).unwrap();
        assert!(
            Scratch::new().sh(&format!("fwmount --generate {what}")) == stored,
            "man/{file} is stale: run .ci/generate"
        );
    }
}

#[test]
fn mount_and_fstab_work_with_our_options() {
    let scratch = Scratch::with("my image", build::sparse(&[build::Chunk::Skip(1)]));
    let folder = scratch.path("").display().to_string();
    let options = "ro,noauto,nofail,x-note,hole-fill=0x41,allow_other";
    scratch.write("fstab", format!("{folder}my\\040image {folder}n fuse.fwmount {options} 0 0\n"));
    // `mount` runs its helpers with the system's PATH, so the program must seem installed.
    scratch.write(
        "script",
        format!(
            "mkdir m n bin
             cp {BINARY} bin
             mount --bind bin /usr/local/bin
             trap 'umount m n' EXIT
             mount -t fuse.fwmount 'my image' m -o hole_fill=0x42,cache_size=16M >/dev/null
             mount --fstab fstab $PWD/n >/dev/null
             head -qc2 m/*.raw n/*.raw
             findmnt -no FSTYPE n"
        ),
    );
    assert_eq!(scratch.sh("unshare -m bash -eu script"), "BBAAfuse.fwmount\n");
}

#[test]
fn containers_that_are_known_but_not_read_get_advice() {
    for (name, start, advice) in [
        (
            "a.ozip",
            &b"OPPOENCRYPT!"[..],
            "encrypted Oppo or Realme .ozip, which fwmount does not read; decrypt",
        ),
        ("é b.7z", b"7z\xbc\xaf\x27\x1c", "7-Zip"),
        ("a.zip.enc4", b"", "encrypted Samsung"),
        ("ota.zip", b"<!DOCTYPE html>", "fetch the file again"),
    ] {
        Scratch::with(name, [start, &noise(1, 5000)].concat())
            .refused(&format!("fwmount '{name}' m"), &[name, advice]);
    }
}
