//! A device on loopback that the real fastboot can flash.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    thread::JoinHandle,
};

use super::MIB;

pub const DOWNLOAD_LIMIT: usize = 2 * MIB;

pub struct Device {
    pub address: SocketAddr,
    thread: JoinHandle<(Vec<u8>, usize)>,
}

impl Device {
    /// Starts a device whose `system` partition is `size` bytes of 0xee.
    pub fn start(size: usize) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let thread = std::thread::spawn(move || {
            let mut flash = vec![0xee; size];
            let mut downloads = 0;
            loop {
                let (stream, _) = listener.accept().unwrap();
                if let Ok(true) = serve(stream, &mut flash, &mut downloads) {
                    return (flash, downloads);
                }
            }
        });
        Self { address, thread }
    }

    /// Returns the `system` partition and the number of downloads.
    pub fn wait_for_reboot(self) -> (Vec<u8>, usize) {
        self.thread.join().unwrap()
    }
}

/// Writes a sparse download into `flash`, as a bootloader does.
fn write_sparse(download: &[u8], flash: &mut [u8]) {
    let word = |at: usize| u32::from_le_bytes(download[at..at + 4].try_into().unwrap()) as usize;
    assert_eq!((word(0), word(12) * word(16)), (0xed26_ff3a, flash.len()));
    let mut at = 28;
    let mut position = 0;
    for _ in 0..word(20) {
        let target = &mut flash[position..][..word(at + 4) * word(12)];
        let body = &download[at + 12..at + word(at + 8)];
        match word(at) {
            0xcac1 => target.copy_from_slice(body),
            0xcac2 => target.chunks_mut(4).for_each(|pattern| pattern.copy_from_slice(body)),
            other => assert_eq!(other, 0xcac3),
        }
        at += word(at + 8);
        position += target.len();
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
