//! What holds for generated packages of every kind, in every kind of wrapping.

use std::collections::BTreeMap;

use fwmount::{FileRole, Firmware, Options, diff::DiffOptions};

use crate::common::{boot_images::boot_v4, build::*, images::super_of, lists::*, payload::*, *};

const KINDS_OF_BUILD: u64 = 13;
const WRAPPINGS: [&str; 6] = ["in", "in.zip", "in.tar", "in.tgz", "AP_1.tar.md5", "outer.zip"];

/// The files of a build by their paths. Each is a function of a seed, so any one can be replaced.
#[derive(Default)]
struct Build(BTreeMap<String, Box<dyn Fn(u64) -> Vec<u8>>>);

impl Build {
    fn add(&mut self, path: &str, make: impl Fn(u64) -> Vec<u8> + 'static) {
        self.0.insert(path.into(), Box::new(make));
    }

    fn add_noise(&mut self, paths: &[&str]) {
        for path in paths {
            self.add(path, |seed| noise(seed, 1024));
        }
    }

    /// A list, which is packaging and so is never replaced.
    fn add_list(&mut self, path: &str, text: String) {
        self.add(path, move |_| text.clone().into_bytes());
    }

    fn add_piece(&mut self, path: &str, number: usize) {
        self.add(path, move |seed| pieces(&noise(seed, 6 * 4096), 3).remove(number));
    }

    fn generate(seed: u64) -> Self {
        let mut rng = Rng(seed);
        let mut build = Self::default();
        match seed % KINDS_OF_BUILD {
            kind @ 0..6 => build.add_listed_files(KINDS[kind as usize]),
            6 => {
                let entries = [("system_1.img", 40, 2), ("system_2.img", 44, 2)];
                build.add_list("rawprogram0.xml", vendor::rawprogram(&entries));
                build.add_noise(&["system_1.img", "system_2.img"]);
            }
            7 => {
                build.add("odm.transfer.list", |seed| {
                    format!("4\n1\n0\n0\nnew 2,{},{}\n", seed % 997, seed % 997 + 1).into()
                });
                build.add("odm.new.dat", |seed| noise(seed, 4096));
                build.add("odm.new.dat.br", |seed| filter("brotli", &noise(seed, 4096)));
            }
            8 => build.add("payload.bin", |seed| payload(&[full("odm", &noise(seed, 8192), 4096)])),
            9 => {
                build.add_list("super_map.csv", "01,a,super.0.aa11.img,super.1.bb11.img,super.2.cc11.img\n02,b,super.0.aa11.img,super.1.bb11.img,super.2.dd11.img\n".into());
                for (path, number) in [
                    ("super.0.aa11.img", 0),
                    ("super.1.bb11.img", 1),
                    ("super.2.cc11.img", 2),
                    ("super.2.dd11.img", 2),
                ] {
                    build.add_piece(path, number);
                }
            }
            10 => {
                let index = rng.below(vendor::packages(&[0; 8192]).len());
                build.add("vendor-package", move |seed| {
                    vendor::packages(&noise(seed, 8192)).remove(index).1
                });
            }
            11 => {
                build.add("boot.bin", |seed| boot_v4(&noise(seed, 100), b""));
                build.add_noise(&["nvram.bin", "odm_a.bin", "odm_b.bin"]);
            }
            _ => build.add_noise(&["odm.img", "dsp_a.img", "deeper/dsp.img"]),
        }
        build.add_strays(&mut rng);
        build
    }

    fn add_listed_files(&mut self, (list, write): (&str, WriteList)) {
        let chunks = ["oem.img_sparsechunk.0", "oem.img_sparsechunk.1", "oem.img_sparsechunk.2"];
        let mut entries = vec![
            ("lk", "lk.bin"),
            ("lk2", "lk.bin"),
            ("odm", "images/odm-sign.img"),
            ("dsp_ab", "dsp.img"),
        ];
        entries.extend(chunks.map(|chunk| ("oem", chunk)));
        self.add_list(list, write(&entries));
        self.add_noise(&["lk.bin", "images/odm-sign.img", "dsp.img"]);
        for (number, chunk) in chunks.into_iter().enumerate() {
            self.add_piece(chunk, number);
        }
    }

    /// Files that any package may have, some of which ask for the names of others.
    fn add_strays(&mut self, rng: &mut Rng) {
        for path in
            ["abl.elf", "all.ofp", "lk.img", "more/odm.img", "system/bin/sh", "x.md5", "._lk.bin"]
        {
            if rng.below(2) == 0 {
                self.add_noise(&[path]);
            }
        }
        match rng.below(4) {
            0 => self.add("inner.zip", |seed| zip(&[("odm.img", STORED, &noise(seed, 512))])),
            1 => self.add("logo.img", |seed| zip(&[("logo.jpg", STORED, &noise(seed, 512))])),
            2 => self.add("z/super.img", |seed| super_of(&[("odm", &noise(seed, 4096))])),
            _ => self.add("notes.gz", |seed| filter("gzip", &noise(seed, 512))),
        }
    }

    /// Packs the files in an order that `seed` chooses, with other contents in the one `replaced`.
    fn pack(&self, wrapping: &str, seed: u64, replaced: Option<&str>) -> Scratch {
        let scratch = Scratch::new();
        for (index, (path, make)) in (0..).zip(&self.0) {
            scratch.write(
                &format!("in/{path}"),
                make(index + if replaced == Some(path) { 100 } else { 0 }),
            );
        }
        let order = shuffled(self.0.keys().cloned().collect(), seed).join(" ");
        scratch.sh(&match wrapping {
            "in" => "true".into(),
            "in.zip" => format!("cd in; zip -q ../in.zip {order}"),
            "outer.zip" => {
                format!("cd in; tar cf ../in.tar {order}; cd ..; zip -q outer.zip in.tar")
            }
            _ => format!("cd in; tar caf ../{wrapping} {order}"),
        });
        scratch
    }
}

fn shuffled(mut names: Vec<String>, seed: u64) -> Vec<String> {
    let mut rng = Rng(seed);
    names.sort_by_cached_key(|_| rng.next());
    names
}

/// What the paths of a build's files start with in the tree.
fn prefix(wrapping: &str) -> &str {
    match wrapping {
        "in.tgz" => "in.tgz.d/",
        "outer.zip" => "in.tar.d/",
        _ => "",
    }
}

/// Each kind of build in each wrapping, with its seed.
fn cases() -> impl Iterator<Item = (u64, Build, &'static str)> {
    let seeds = 0..KINDS_OF_BUILD * WRAPPINGS.len() as u64;
    seeds.map(|seed| (seed, Build::generate(seed), WRAPPINGS[(seed / KINDS_OF_BUILD) as usize]))
}

fn open_in(scratch: &Scratch, wrapping: &str, options: &Options) -> Firmware {
    Firmware::open([scratch.path(wrapping)], options).unwrap()
}

#[test]
fn each_stored_file_is_in_the_inventory_once() {
    for (seed, build, wrapping) in cases() {
        let scratch = build.pack(wrapping, seed, None);
        for options in [Options::default(), Options::default().first_match(true)] {
            let firmware = open_in(&scratch, wrapping, &options);
            let inventory = firmware.inventory().unwrap();
            for path in build.0.keys().map(|path| format!("{}{path}", prefix(wrapping))) {
                assert_eq!(
                    inventory.iter().filter(|file| file.path == path).count(),
                    1,
                    "{seed}: {path}"
                );
            }
            for file in &inventory {
                assert!(firmware.find(&file.path).unwrap().is_stored(), "{seed}: {}", file.path);
            }
            let partitions = firmware.partitions().unwrap();
            assert!(!partitions.is_empty(), "{seed}");
            for partition in partitions {
                let has_file =
                    inventory.iter().any(|file| file.partitions.contains(&partition.name));
                assert!(has_file, "{seed}: {}", partition.name);
            }
        }
    }
}

#[test]
fn diff_notices_other_contents_in_any_file_but_packaging() {
    for (seed, build, wrapping) in cases() {
        let scratch = build.pack(wrapping, seed, None);
        let old = open_in(&scratch, wrapping, &Options::default());
        let inventory = old.inventory().unwrap();
        for replaced in build.0.keys().map(|path| Some(&path[..])).chain([None]) {
            let repacked = build.pack(wrapping, seed + 1, replaced);
            let new = old.open_next([repacked.path(wrapping)]).unwrap();
            let diff = old.diff(&new, &DiffOptions::default(), &()).unwrap();
            let path = format!("{}{}", prefix(wrapping), replaced.unwrap_or_default());
            let matters =
                inventory.iter().any(|file| file.path == path && file.role != FileRole::Packaging);
            assert!(diff.errors.is_empty(), "{seed}: {path}: {diff:?}");
            assert_eq!(
                !diff.changes.is_empty(),
                matters && replaced.is_some(),
                "{seed}: {path}: {diff:?}"
            );
        }
    }
}

#[test]
fn names_do_not_depend_on_the_order_of_reads() {
    for (seed, mut build, wrapping) in cases() {
        // A tar is indexed a mebibyte at a time, so without this it would be known at once.
        build.add("filler", |_| vec![1; 3 * MIB]);
        let scratch = build.pack(wrapping, seed, None);
        for options in [Options::default(), Options::default().first_match(true)] {
            let listed_first = open_in(&scratch, wrapping, &options);
            let whole = listed_first.find("by-name").unwrap();
            let mut listed: Vec<_> =
                whole.names().unwrap().iter().map(|name| name.display().to_string()).collect();
            listed.retain(|name| name.ends_with(".img"));
            assert!(!listed.is_empty(), "{seed}");
            let shared = open_in(&scratch, wrapping, &options);
            let folder = shared.find("by-name").unwrap();
            for name in shuffled(listed, seed) {
                let path = format!("by-name/{name}");
                let expected = whole.child(&name).unwrap().read_link().unwrap();
                assert_eq!(
                    folder.child(&name).unwrap().read_link().unwrap(),
                    expected,
                    "{seed}: {name}"
                );
                let read_first = open_in(&scratch, wrapping, &options);
                assert!(
                    read(&read_first, &path)
                        == read(&listed_first, &format!("by-name/{}", expected.display())),
                    "{seed}: {name}"
                );
            }
        }
    }
}
