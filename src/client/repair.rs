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

    /// Takes the present contents of every mismatched block of a plain volume as right.
    pub fn accept(&self) -> Result<RepairReport, Error> {
        self.0.ask_and_wait(Addressed::to(COMMAND, IntegrityRequest::Accept))
    }
}
