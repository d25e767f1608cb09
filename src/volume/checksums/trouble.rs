//! The ways in which the state folder can cost protection, as warnings for the user.

use std::fmt;

use rustix::io::Errno;

use super::chore::PATIENCE;
use crate::text::cause;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    Unsaved(Errno),
    Unmarked(Errno),
    NotVoided(Errno),
    Late,
    Shed,
    PageDamaged,
    ParityUnsaved(Errno),
    ParityUnread(Errno),
    ParityLate,
    ParityDamaged,
    NotKept,
    InDoubt,
}

impl fmt::Display for Trouble {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Unsaved(errno) => write!(
                out,
                "cannot store checksums in the state folder: {}; some blocks are unprotected",
                cause(errno)
            ),
            Self::Unmarked(errno) => write!(
                out,
                "cannot record writes in the state folder: {}; unless that clears, the next mount \
                 learns every checksum again",
                cause(errno)
            ),
            Self::NotVoided(errno) => write!(
                out,
                "cannot void the stored checksums: {}; delete them before the next mount, or it may \
                 report mismatches that are none",
                cause(errno)
            ),
            Self::Late => write!(
                out,
                "the state folder gave no answer for {} s; meanwhile reads may go unverified, and \
                 after a power cut the writes may show as mismatches",
                PATIENCE.as_secs_f64()
            ),
            Self::Shed => out.write_str(
                "the state folder does not keep up; some blocks are unverified until the next scrub",
            ),
            Self::PageDamaged => out.write_str(
                "some stored checksums are damaged; their blocks are unverified until they are learnt again",
            ),
            Self::ParityUnsaved(errno) => write!(
                out,
                "cannot store parity: {}; damage is still detected, but may be beyond repair",
                cause(errno)
            ),
            Self::ParityUnread(errno) => write!(
                out,
                "cannot read the stored parity: {}; damage is still detected, but may be beyond repair",
                cause(errno)
            ),
            Self::InDoubt => out.write_str(
                "the machine has gone down since the last whole scrub; if the state folder hung then, a \
                 mismatch may be a write from that time, so it waits for `lullfs repair` or --accept",
            ),
            Self::ParityLate => out.write_str(
                "the parity's folder does not answer; damage is still detected, but may be beyond repair",
            ),
            Self::ParityDamaged => out.write_str("some stored parity was damaged; it is being made again"),
            Self::NotKept => out.write_str(
                "a mismatch was left as it is, because the state folder could not keep the bytes that a \
                 repair would replace",
            ),
        }
    }
}
