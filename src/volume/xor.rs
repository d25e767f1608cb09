//! Parity by exclusive-or, and the rebuilding of a block from it.

/// Both lengths are multiples of 16. A short `block` counts as padded with zeros.
pub fn xor_into(total: &mut [u8], block: &[u8]) {
    for (total, word) in total.as_chunks_mut::<16>().0.iter_mut().zip(block.as_chunks::<16>().0) {
        *total = (u128::from_ne_bytes(*total) ^ u128::from_ne_bytes(*word)).to_ne_bytes();
    }
}

/// The missing block of a stripe, from its `parity` and its `others`, if `is_right` takes that.
///
/// The parity of a stripe that was still growing may also cover some first few of `later`, so
/// each number of those is tried.
pub fn rebuild<'a>(
    parity: &[u8],
    others: impl IntoIterator<Item = &'a [u8]>,
    later: impl IntoIterator<Item = &'a [u8]>,
    is_right: impl Fn(&[u8]) -> bool,
) -> Option<Vec<u8>> {
    let (mut block, mut later) = (parity.to_vec(), later.into_iter());
    others.into_iter().for_each(|other| xor_into(&mut block, other));
    while !is_right(&block) {
        xor_into(&mut block, later.next()?);
    }
    Some(block)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_is_rebuilt_only_if_it_comes_out_right() {
        let [lost, short, covered, uncovered] = [&[1; 32][..], &[2; 16], &[4; 32], &[8; 32]];
        let mut parity = [0; 32];
        [lost, short, covered].iter().for_each(|block| xor_into(&mut parity, block));
        let is_right = |bytes: &[u8]| bytes == lost;
        assert_eq!(rebuild(&parity, [short, covered], [], is_right).unwrap(), lost);
        assert_eq!(rebuild(&parity, [short], [covered, uncovered], is_right).unwrap(), lost);
        assert_eq!(rebuild(&parity, [short, uncovered], [covered], is_right), None);
    }
}
