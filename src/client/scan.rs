//! The virus scan of a mount.

use std::path::{Path, PathBuf};

use super::{Client, Error};
use crate::daemon::protocol::Request;
use crate::daemon::scan::ScanRequest;
pub use crate::daemon::scan::{Finding, ScanStatus, ScannerStatus, Unscanned};
use crate::scan::gate::Root;
pub use crate::scan::listing::Obstacle;
use crate::scan::quarantine::{self, Quarantine};
use crate::text::{shown, unicode};

impl Client {
    /// Every finding and every unscanned file, where `status` lists only the first.
    pub fn findings(&self) -> Result<ScanStatus, Error> {
        self.ask(Request::Scan(ScanRequest::Findings))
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
        self.ask::<()>(Request::Scan(ScanRequest::Restored { id: id.into() }))?;
        Ok(self.dir().join(path))
    }

    /// The mount of the daemon named `tag`, found without touching any path.
    pub(crate) fn with_tag(tag: &str) -> Result<Option<Self>, Error> {
        Ok(Self::all()?.into_iter().find(|client| client.tag.to_string() == tag))
    }
}
