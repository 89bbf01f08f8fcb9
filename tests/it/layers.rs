//! The source tree keeps to the layers of `docs/architecture.md`.

use crate::common::*;

#[test]
fn imports_point_only_up() {
    let layers = ["platform", "source", "codec", "format", "tree", "fuse", "cli"];
    let scratch = Scratch::new();
    for (index, layer) in layers.iter().enumerate().rev().skip(1) {
        let above = layers[index + 1..].join("|");
        let pattern = format!(r"(crate::|use crate::\{{[^;]*[ {{])({above})::");
        let ran = scratch
            .run(&format!("grep -rlzP '{pattern}' {}/src/{layer}", env!("CARGO_MANIFEST_DIR")));
        assert_eq!((ran.status, &*ran.out), (1, ""), "{layer}");
    }
}
