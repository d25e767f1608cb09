//! The ways in which protection can suffer, as warnings for the user.

use std::fmt;

use rustix::io::Errno;

use super::metadata::TIMEOUT;
use crate::text::cause;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    Unsaved(Errno),
    Unread(Errno),
    Unrecorded(Errno),
    NotVoided(Errno),
    Late,
    Shed,
    PageDamaged,
    ParityUnsaved(Errno),
    ParityUnread(Errno),
    ParityLate,
    ParityDamaged,
    NotKept,
    Unproven,
    FlushFailed(Errno),
}

impl fmt::Display for Trouble {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Unsaved(errno) => write!(
                out,
                "cannot store checksums in the state folder: {}; some blocks are unprotected",
                cause(errno)
            ),
            Self::Unread(errno) => write!(
                out,
                "cannot read checksums in the state folder: {}; meanwhile reads may go unverified",
                cause(errno)
            ),
            Self::Unrecorded(errno) => write!(
                out,
                "cannot record writes in the state folder: {}; unless that clears, the next mount \
                 may have to compare the whole disk with its checksums",
                cause(errno)
            ),
            Self::NotVoided(errno) => write!(
                out,
                "cannot record that the stored checksums are out of date: {}; a later mount may \
                 report this one's writes as mismatches, which `lullfs repair --accept` settles",
                cause(errno)
            ),
            Self::Late => write!(
                out,
                "the state folder gave no answer for {} s; meanwhile reads may go unverified",
                TIMEOUT.as_secs_f64()
            ),
            Self::FlushFailed(errno) => write!(
                out,
                "the disk failed a flush: {}; writes from before it may be lost, and the next fsync \
                 is told so",
                cause(errno)
            ),
            Self::Shed => out.write_str(
                "the state folder does not keep up; some written blocks are unverified until they are learnt again",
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
            Self::Unproven => out.write_str(
                "a mismatch may be a write that was made without lullfs, so repair=auto leaves it to \
                 `lullfs repair`, or to --accept",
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
