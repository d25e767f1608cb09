//! Notices swap on the served disk as soon as it is turned on, and says so wherever it may be seen.
//!
//! The daemon's memory is locked, so it never waits for its own pages. But the kernel allocates for
//! each request that passes through FUSE, and keeps no reserve for that as it does for a real disk.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};

use tracing::warn;

use super::Service;
use super::site::Site;
use crate::host::swap::{SwapList, areas_on};
use crate::protocol::Status;
use crate::text::shown;

#[derive(Default)]
pub struct SwapService {
    warnings: Arc<Mutex<Vec<String>>>,
}

impl Service for SwapService {
    type Options = ();
    type Prepared = ();

    fn start(site: Site, (): ()) -> io::Result<Self> {
        let service = Self::default();
        let (Ok(list), shared) = (SwapList::open(), service.warnings.clone()) else {
            return Ok(service);
        };
        let watch = move || {
            loop {
                list.await_change();
                let warnings = Vec::from_iter(areas_on(&site.tag).into_iter().map(shown).map(|area| {
                    format!(
                        "{area} is swap on a disk that lullfs serves, which can hang the machine \
                         when memory runs out; run swapoff on it, and put swap on another disk"
                    )
                }));
                let mut known = shared.lock().unwrap_or_else(PoisonError::into_inner);
                for new in warnings.iter().filter(|warning| !known.contains(warning)) {
                    warn!("{new}");
                    // At the level "critical", the kernel shows it on the console too.
                    let _ = std::fs::write("/dev/kmsg", format!("<2>lullfs: {new}\n"));
                }
                *known = warnings;
            }
        };
        std::thread::Builder::new().name("swap".into()).spawn(watch).map(|_| service)
    }

    fn describe(&self, status: &mut Status) {
        let warnings = self.warnings.lock().unwrap_or_else(PoisonError::into_inner);
        status.warnings.extend(warnings.iter().cloned());
    }
}
