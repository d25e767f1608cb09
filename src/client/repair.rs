//! Repairing damage.

use super::{Client, Error};
use crate::daemon::integrity::IntegrityRequest;
pub use crate::daemon::integrity::RepairReport;
use crate::daemon::protocol::Request;

impl Client {
    /// Rebuilds all known damage that parity can reach, and returns when that is done. On a plain
    /// volume the bytes that it replaces are kept in the state folder.
    pub fn repair(&self) -> Result<RepairReport, Error> {
        self.ask(Request::Integrity(IntegrityRequest::Repair))
    }

    /// Takes the present contents of every mismatched block of a plain volume as right.
    pub fn accept(&self) -> Result<RepairReport, Error> {
        self.ask(Request::Integrity(IntegrityRequest::Accept))
    }
}
