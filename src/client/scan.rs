//! The virus scan of a mount.

use std::path::{Path, PathBuf};

use super::{Client, Error};
use crate::host::gate::Root;
use crate::host::quarantine::{self, Quarantine};
use crate::protocol::Addressed;
use crate::protocol::scan::{COMMAND, ScanRequest};
pub use crate::protocol::scan::{Finding, Obstacle, ScanStatus, ScannerStatus, Unscanned};
use crate::text::{shown, unicode};

impl Client {
    /// Every finding and every unscanned file, where `status` lists only the first.
    pub fn findings(&self) -> Result<ScanStatus, Error> {
        self.0.ask(Addressed::to(COMMAND, ScanRequest::Findings))
    }

    /// Moves a file out of quarantine, to where it was found, and returns that path. It stays
    /// there until it changes. `file` is a finding's `path` or its `quarantined`. It takes root.
    pub fn restore(&self, file: impl AsRef<Path>) -> Result<PathBuf, Error> {
        let failed =
            |why: String| Error::Other(format!("cannot restore {}: {why}", shown(file.as_ref())));
        let (dir, findings) = (PathBuf::from(self.status()?.dir), self.findings()?.findings);
        let given = file.as_ref();
        let absolute = std::path::absolute(given).unwrap_or_default();
        let inside = absolute.strip_prefix(self.dir()).unwrap_or(given);
        let wanted = dir.join(unicode(inside));
        let mut ids: Vec<&str> = Vec::from_iter(quarantine::id_of(inside));
        for finding in findings.iter().filter(|finding| Path::new(&finding.path) == wanted) {
            ids.extend(finding.quarantined.as_ref().and_then(|held| held.rsplit('/').next()));
        }
        ids.dedup();
        let id = match ids[..] {
            [id] => id,
            [] => return Err(failed("it is not in quarantine; see `lullfs scan findings`".into())),
            _ => {
                return Err(failed(
                    "several files of that name are held; give one's place in quarantine".into(),
                ));
            }
        };
        let restore = || Quarantine::open(&Root::at(self.dir())?)?.restore(id);
        let path = restore().map_err(|error: anyhow::Error| failed(format!("{error:#}")))?;
        self.0.ask::<()>(Addressed::to(COMMAND, ScanRequest::Restored { id: id.into() }))?;
        Ok(self.dir().join(path))
    }
}
