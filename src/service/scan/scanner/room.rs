//! How much memory files may take while they are put together.

use indicatif::HumanBytes;

use crate::host::memory;
use crate::units::Size;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Room {
    pub for_pass: Size,
    /// Changed files have a little more, so that they need not wait for a pass.
    pub in_all: Size,
    /// A file of up to this size is scanned whole, and a larger one in pieces.
    pub whole: Size,
    pub piece: Size,
}

impl Room {
    pub const FULL: Self = Self {
        for_pass: Size::mib(384),
        in_all: Size::mib(400),
        whole: Size::mib(128),
        piece: Size::mib(32),
    };

    /// About a quarter of `limit`. The kernel cannot reclaim it, and blames no process for it.
    pub fn within(limit: Size) -> Self {
        let scaled = |full: Size| Size::mib((full * memory::share(limit)).0 >> 20);
        let Self { for_pass, in_all, whole, piece } = Self::FULL;
        let (for_pass, in_all) = (scaled(for_pass), scaled(in_all));
        Self { for_pass, in_all, whole: whole.min(for_pass), piece: piece.min(scaled(whole)) }
    }

    pub fn warning(self) -> Option<String> {
        let whole = HumanBytes(self.whole.0);
        let warning = format!("memory is short, so files over {whole} are scanned in pieces");
        (self.whole < Self::FULL.whole).then_some(warning)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::scan::engines::OVERLAP;

    #[test]
    fn any_file_fits_under_any_limit() {
        assert_eq!(Room::within(Size::gib(2)), Room::FULL);
        assert_eq!(Room::within(Size::mib(256)).for_pass, Size::mib(64));
        for room in (0..2048).map(|mib| Room::within(Size::mib(mib))) {
            assert!(4 * OVERLAP < room.piece.0 && room.piece <= room.whole, "{room:?}");
            assert!(room.whole <= room.for_pass && room.for_pass < room.in_all, "{room:?}");
        }
    }
}
