//! Seeded property tests: random reads from several threads against a plain model.

use fwmount::{Firmware, Options};
use proptest::{prelude::*, test_runner::RngSeed};

use crate::common::{build::*, *};

/// Reads `reads` random ranges on each of `threads` threads.
pub fn compare(firmware: &Firmware, path: &str, model: &[u8], threads: u64, reads: usize) {
    std::thread::scope(|scope| {
        for seed in 0..threads {
            scope.spawn(move || {
                let (file, mut rng) = (firmware.find(path).unwrap().open().unwrap(), Rng(seed));
                for _ in 0..reads {
                    let longest = 1 << rng.below(19);
                    let (offset, mut buffer) =
                        (rng.below(model.len() + 9), vec![0xaa; rng.below(longest)]);
                    let count = file.read_at(offset as u64, &mut buffer).unwrap();
                    let end = (offset + buffer.len()).min(model.len());
                    assert_same(&buffer[..count], &model[offset.min(end)..end]);
                }
            });
        }
    });
    assert_eq!(firmware.find(path).unwrap().metadata().unwrap().size, model.len() as u64);
}

fn image() -> impl Strategy<Value = (u32, Vec<Chunk>)> {
    prop::sample::select(vec![4_u32, 20, 1024, 4096]).prop_flat_map(|size| {
        let chunk = prop_oneof![
            (0..9_u32, any::<u64>())
                .prop_map(move |(blocks, seed)| Chunk::Raw(noise(seed, (blocks * size) as usize))),
            (0..9_u32, prop_oneof![Just([0; 4]), any::<[u8; 4]>()])
                .prop_map(|(blocks, fill)| Chunk::Fill(blocks, fill)),
            (0..9_u32).prop_map(Chunk::Skip),
            Just(Chunk::Crc(0)),
        ];
        (
            Just(size),
            prop::collection::vec(chunk, 0..40)
                .prop_map(|chunks| [chunks, vec![Chunk::Skip(1)]].concat()),
        )
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn sparse_images((size, chunks) in image(), hole_fill in prop::sample::select(vec![0_u8, 0xff]), method in prop::sample::select(vec![STORED, DEFLATED])) {
        let package = zip(&[("a.img", method, &sparse_with(size, 0, &chunks))]);
        let firmware = Firmware::from_reader("a.zip", package, &Options::default().hole_fill(hole_fill)).unwrap();
        compare(&firmware, "a.img.raw", &expand(size, &chunks, hole_fill), 4, 20);
    }
}

#[test]
fn zip_members_of_every_method_outgrowing_the_cache() {
    let data = mixed(1, 12 * MIB + 17);
    for method in [STORED, DEFLATED, 12, 93, 95] {
        let firmware = Firmware::from_reader(
            "a.zip",
            zip(&[("a", method, &data)]),
            &Options::default().cache_size(0),
        )
        .unwrap();
        compare(&firmware, "a", &data, 4, 60);
        assert_same(&read(&firmware, "a"), &data);
    }
}
