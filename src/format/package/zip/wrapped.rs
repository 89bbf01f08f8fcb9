//! Zips past 4 GiB without zip64, as macOS's Archive Utility writes them. Every offset and size
//! has lost its high bits, but the members lie in the order of the directory with nothing between.

use super::{member::Member, records::LOCAL_SIZE};
use crate::{
    error::{Result, Tolerance},
    source::Src,
};

/// The value at which offsets and sizes wrap around.
pub const MODULUS: u64 = 1 << 32;

/// Puts the high bits back. `directory` is where the last member ends.
pub fn restore(zip: &Src, members: &mut [Member], directory: u64) -> Result<()> {
    let mut earliest = 0;
    for (index, member) in members.iter_mut().enumerate() {
        let stated = member.header_offset;
        member.header_offset += u64::saturating_sub(earliest, stated).next_multiple_of(MODULUS);
        while !has_local_header(zip, member)? {
            member.header_offset += MODULUS;
            ensure!(
                member.header_offset < directory,
                Damaged,
                "zip member {index} has no local header at byte {stated:#x}, nor any multiple of \
                 4 GiB further on"
            );
        }
        earliest = member.header_offset + LOCAL_SIZE + member.stored_size;
    }
    let mut end = directory;
    for member in members.iter_mut().rev() {
        let unexplained = end.saturating_sub(member.header_offset + member.stored_size);
        let lost = unexplained - unexplained % MODULUS;
        member.stored_size += lost;
        match member.codec() {
            None => member.size += lost,
            Some(_) => member.size_is_known = !must_have_wrapped(member),
        }
        end = member.header_offset;
    }
    Ok(())
}

fn has_local_header(zip: &Src, member: &Member) -> Result<bool> {
    let checked = member.data_offset(zip).and_then(|_| member.check_local_header(zip));
    checked.map(|()| true).or_if_damaged(false)
}

/// Compression adds at most a little, so a decoded size far below the stored one is not all of it.
fn must_have_wrapped(member: &Member) -> bool {
    member.stored_size >= MODULUS || member.stored_size > 2 * member.size + 4096
}
