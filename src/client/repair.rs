//! Repairing damage.

use super::{Client, Error};
use crate::protocol::Addressed;
pub use crate::protocol::integrity::RepairReport;
use crate::protocol::integrity::{COMMAND, IntegrityRequest};

impl Client {
    /// Rebuilds all known damage that parity can reach, and returns when that is done. On a plain
    /// volume the bytes that it replaces are kept in the state folder.
    pub fn repair(&self) -> Result<RepairReport, Error> {
        self.0.ask_and_wait(Addressed::to(COMMAND, IntegrityRequest::Repair))
    }

    /// The same, and also puts back the old contents of all that is `undecided`. That undoes any
    /// edit among it.
    pub fn repair_undecided(&self) -> Result<RepairReport, Error> {
        self.0.ask_and_wait(Addressed::to(COMMAND, IntegrityRequest::RepairUndecided))
    }

    /// Every range that differs from a checksum in doubt, with nothing to tell rot from an edit.
    /// `status` names the files of the first hundred.
    pub fn undecided(&self) -> Result<Vec<super::DamageReport>, Error> {
        self.0.ask_and_wait(Addressed::to(COMMAND, IntegrityRequest::Undecided))
    }

    /// Takes the present contents of every mismatched or undecided block of a plain volume as right.
    pub fn accept(&self) -> Result<RepairReport, Error> {
        self.0.ask_and_wait(Addressed::to(COMMAND, IntegrityRequest::Accept))
    }
}
