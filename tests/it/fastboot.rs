//! `--split-size`, against simg2img and the real fastboot.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
};

use crate::common::{
    build::{Chunk::*, *},
    *,
};

#[test]
fn pieces_fit_join_with_simg2img_and_mount_as_a_set() {
    let scratch = with_firmware();
    for package in ["ota.zip", "factory.zip", "block-ota.zip", "split"] {
        scratch.sh(&format!(
            "fwmount --split-size 1500K fw/in/{package} m; pieces=$(ls -v m/by-name/system.sparse/*)
             test -e m/by-name/system.sparse/system.img.10; test $(stat -c %s $pieces | sort -n | tail -1) -le 1536000
             simg2img $pieces joined; cmp joined fw/raw/system.img
             fwmount m/by-name/system.sparse/system.img.0 set; cmp set/system.img.raw fw/raw/system.img
             fwmount unmount set; fwmount unmount m"
        ));
    }
    assert_has(
        &scratch.sh("fwmount ls --split-size 1M fw/in/ota.zip by-name"),
        &["boot.img\nboot.sparse\n"],
    );
    assert!(!scratch.sh("fwmount ls fw/in/ota.zip by-name").contains("sparse"));
    assert_eq!(scratch.run("fwmount ls --split-size 4K fw/in/ota.zip").status, 2);
}

#[test]
fn fills_and_dont_care_stay_what_they_are() {
    let image = sparse(&[
        Raw(noise(1, 8192)),
        Fill(1 << 20, [1, 2, 3, 4]),
        Skip(5),
        Fill(3, [0; 4]),
        Raw(noise(2, 4096)),
        Skip(1),
    ]);
    let firmware = fwmount::Firmware::from_reader(
        "a.zip",
        zip(&[("odm.img", DEFLATED, &image)]),
        &fwmount::Options::default().split_size(1 << 20),
    );
    assert_same(&read(&firmware.unwrap(), "by-name/odm.sparse/odm.img.0"), &image);
}

#[test]
fn odd_block_sizes_and_lengths_and_the_holes_of_a_tar_join_to_the_image() {
    let chunks = [
        Raw(noise(1, 1536)),
        Fill(20, [1, 2, 3, 4]),
        Skip(13),
        Raw(noise(2, 20 * 512)),
        Fill(1, [9; 4]),
    ];
    let scratch = Scratch::with("in/a.img", sparse_with(512, 0, &chunks));
    scratch.write("in/b.img", noise(3, 5000));
    scratch.sh("truncate -s 1M c.img; tar -Scf in/c.tar c.img; fwmount --split-size 8K in m; for name in a b; do simg2img $(ls -v m/by-name/$name.sparse/*) $name; done");
    assert_same(&scratch.read("a"), &expand(512, &chunks, 0));
    assert_same(&scratch.read("b"), &[noise(3, 5000), vec![0; 3192]].concat());
    assert_same(&scratch.read("m/by-name/c.sparse/c.img.0"), &sparse(&[Fill(256, [0; 4])]));
}

const DOWNLOAD_LIMIT: usize = 2 * MIB;

/// Writes a sparse download into `flash`, as a bootloader does.
fn write_sparse(download: &[u8], flash: &mut [u8]) {
    let word = |at: usize| u32::from_le_bytes(download[at..at + 4].try_into().unwrap()) as usize;
    assert_eq!((word(0), word(12) * word(16)), (0xed26_ff3a, flash.len()));
    let (mut at, mut position) = (28, 0);
    for _ in 0..word(20) {
        let (target, body) = (
            &mut flash[position..][..word(at + 4) * word(12)],
            &download[at + 12..at + word(at + 8)],
        );
        match word(at) {
            0xcac1 => target.copy_from_slice(body),
            0xcac2 => target.chunks_mut(4).for_each(|pattern| pattern.copy_from_slice(body)),
            other => assert_eq!(other, 0xcac3),
        }
        (at, position) = (at + word(at + 8), position + target.len());
    }
    assert_eq!((at, position), (download.len(), flash.len()));
}

/// Serves one connection of fastboot's TCP protocol. Returns whether the device was rebooted.
fn serve(mut stream: TcpStream, flash: &mut [u8], downloads: &mut usize) -> std::io::Result<bool> {
    let receive = |stream: &mut TcpStream| {
        let mut len = [0; 8];
        stream.read_exact(&mut len)?;
        let mut packet = vec![0; u64::from_be_bytes(len) as usize];
        stream.read_exact(&mut packet).map(|()| packet)
    };
    let send = |stream: &mut TcpStream, text: &str| {
        stream.write_all(&[&(text.len() as u64).to_be_bytes(), text.as_bytes()].concat())
    };
    stream.read_exact(&mut [0; 4])?;
    stream.write_all(b"FB01")?;
    let mut download = Vec::new();
    loop {
        let command = String::from_utf8(receive(&mut stream)?).unwrap();
        let answer = match command.split_once(':').unwrap_or((&command, "")) {
            ("getvar", "max-download-size") => format!("OKAY{DOWNLOAD_LIMIT:#x}"),
            ("download", size) => {
                let len = usize::from_str_radix(size, 16).unwrap();
                assert!(len <= DOWNLOAD_LIMIT);
                send(&mut stream, &format!("DATA{size}"))?;
                download.clear();
                while download.len() < len {
                    download.extend(receive(&mut stream)?);
                }
                *downloads += 1;
                "OKAY".into()
            }
            ("flash", "system") => {
                write_sparse(&download, flash);
                "OKAY".into()
            }
            ("reboot", _) => return send(&mut stream, "OKAY").map(|()| true),
            _ => "FAILunknown".into(),
        };
        send(&mut stream, &answer)?;
    }
}

#[test]
fn the_real_fastboot_flashes_them_straight_out_of_a_package() {
    let scratch = with_firmware();
    let system = scratch.read("fw/raw/system.img");
    for package in ["ota.zip", "AP.tar.md5"] {
        let (listener, mut flash) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), vec![0xee; system.len()]);
        let fastboot = format!("timeout 60 fastboot -s tcp:{}", listener.local_addr().unwrap());
        let device = std::thread::spawn(move || {
            let mut downloads = 0;
            while !serve(listener.accept().unwrap().0, &mut flash, &mut downloads).unwrap_or(false)
            {
            }
            (flash, downloads)
        });
        let pieces = scratch.sh(&format!(
            "fwmount --split-size {DOWNLOAD_LIMIT} fw/in/{package} m >/dev/null; ls m/by-name/system.sparse
             for piece in m/by-name/system.sparse/*; do {fastboot} flash system $piece; done; {fastboot} reboot; fwmount unmount m"
        ));
        let (flash, downloads) = device.join().unwrap();
        assert_same(&flash, &system);
        assert_eq!(downloads, pieces.lines().count());
    }
}
