//! A thread for each lane of metadata requests, so that a slow one holds up no other.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crossbeam_channel::{Sender, unbounded};
use rustix::io::Errno;

use super::files::Files;
use super::wall_clock;
use crate::service::engine::{EngineHandle, Shared};
use crate::volume::checksums::ChecksummedVolume;
use crate::volume::checksums::{Lane, MetadataRequest};

pub struct Workers {
    files: Option<Arc<Files>>,
    lanes: Vec<Sender<MetadataRequest>>,
}

impl Workers {
    pub fn start(
        files: Option<Arc<Files>>,
        engine: &EngineHandle,
        shared: &Arc<Shared>,
    ) -> io::Result<Self> {
        let start = |lane: Lane| {
            let (files, engine, shared) = (files.clone(), engine.clone(), shared.clone());
            // The volume bounds what it has outstanding in each lane.
            let (sender, requests) = unbounded();
            std::thread::Builder::new().name(format!("{lane:?}").to_lowercase()).spawn(
                move || {
                    for request in requests {
                        shared.state_writes.fetch_add(2, Ordering::SeqCst);
                        let outcome = files
                            .as_ref()
                            .map_or(Err(Errno::NOENT), |files| files.perform(request));
                        shared.state_writes.fetch_add(2, Ordering::SeqCst);
                        engine.post(move |core, now| {
                            core.engine
                                .volume
                                .downcast_mut::<ChecksummedVolume>()
                                .into_iter()
                                .for_each(|own| own.set_wall_clock(now, wall_clock()));
                            core.engine.metadata_done(now, lane, outcome);
                        });
                    }
                },
            )?;
            Ok(sender)
        };
        let lanes = Lane::ALL.into_iter().map(start).collect::<io::Result<_>>()?;
        Ok(Self { files, lanes })
    }

    /// A request of no lane has been done when this returns.
    pub fn send(&self, request: MetadataRequest) {
        match (request.lane(), &self.files) {
            (Some(lane), _) => drop(self.lanes[lane as usize].send(request)),
            (None, Some(files)) => drop(files.perform(request)),
            (None, None) => {}
        }
    }
}
