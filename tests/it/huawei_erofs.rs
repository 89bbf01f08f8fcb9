//! Huawei's EROFS, in whose index every cluster of a compressed extent has type 3.

use crate::common::{images::erofs, *};

/// `image`, whose one file has `clusters`, with that file's index rewritten in Huawei's way.
fn as_huawei_writes_it(mut image: Vec<u8>, clusters: usize) -> Vec<u8> {
    let scratch = Scratch::with("image", &image);
    let nid = scratch.sh("dump.erofs --path=/file image | grep -o 'NID: [0-9]*' | cut -c6-");
    let inode = 32 * nid.trim().parse::<usize>().unwrap();
    let inode_size = if image[inode] & 1 == 1 { 64 } else { 32 };
    let mut head = (0, [0; 8]);
    for (cluster, entry) in
        image[inode + inode_size + 16..].chunks_mut(8).take(clusters).enumerate()
    {
        match entry[0] & 3 {
            0 => continue,
            1 => head = (cluster, entry.try_into().unwrap()),
            _ => entry.copy_from_slice(&head.1),
        }
        let distance = (cluster - head.0) as u8;
        entry[0] = 3 | distance & 0xf0;
        entry[3] |= distance << 4;
    }
    image
}

#[test]
fn clusters_of_type_3_read_as_their_extents() {
    let text: String = (0..30_000).map(|number| format!("{} ", number % 977)).collect();
    let data = [text.as_bytes(), &[0; 200_000], &noise(1, 9000)].concat();
    let upstream = erofs("-x-1 -zlz4hc -Elegacy-compress,nosbcrc", &[("file", data.clone())]);
    let huawei = as_huawei_writes_it(upstream.clone(), data.len().div_ceil(4096));
    assert!(huawei != upstream);
    let scratch = Scratch::with("system.img", huawei);
    assert_same(&scratch.cat("system.img by-name/system/file"), &data);
}
