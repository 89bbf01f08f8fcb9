//! Seeded property tests: random reads from several threads against a plain model.

use fwmount::Options;
use proptest::{prelude::*, test_runner::RngSeed};

use crate::common::{build::*, *};

fn block_size_and_chunks() -> impl Strategy<Value = (u32, Vec<Chunk>)> {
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

fn seeded_config() -> ProptestConfig {
    ProptestConfig {
        cases: 100,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(seeded_config())]

    #[test]
    fn sparse_images_match_their_model(
        (size, chunks) in block_size_and_chunks(),
        hole_fill in prop::sample::select(vec![0_u8, 0xff]),
        method in prop::sample::select(vec![STORED, DEFLATED]),
    ) {
        let package = zip(&[("a.img", method, &sparse_with(size, 0, &chunks))]);
        let firmware = open_with("a.zip", package, &Options::default().hole_fill(hole_fill));
        assert_random_reads(&firmware, "a.img.raw", &expand(size, &chunks, hole_fill), 4, 20);
    }
}

#[test]
fn zip_members_of_every_method_outgrowing_the_cache() {
    let data = mixed(1, 12 * MIB + 17);
    for method in [STORED, DEFLATED, 12, 93, 95] {
        let options = Options::default().cache_size(0);
        let firmware = open_with("a.zip", zip(&[("a", method, &data)]), &options);
        assert_random_reads(&firmware, "a", &data, 4, 60);
        assert_same(&read(&firmware, "a"), &data);
    }
}
