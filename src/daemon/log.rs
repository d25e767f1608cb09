//! The daemon's log: a bounded file, written by a thread that nothing waits for.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crossbeam_channel::{Sender, bounded};
use tracing_subscriber::EnvFilter;

/// A file of this size replaces the one older file.
const FILE_LIMIT: u64 = 1 << 20;
/// Lines beyond this many are dropped while the file is slow.
const QUEUE_LIMIT: usize = 1024;

enum Message {
    Line(Vec<u8>),
    Reached(Sender<()>),
}

#[derive(Clone)]
pub struct Log(Sender<Message>);

impl Log {
    /// Sends all tracing to `path`, at the level that `LULLFS_LOG` names. Without a path it is lost.
    pub fn start(path: Option<PathBuf>) -> io::Result<Self> {
        let (sender, messages) = bounded(QUEUE_LIMIT);
        std::thread::Builder::new().name("log".into()).spawn(move || {
            for message in messages {
                match (message, &path) {
                    (Message::Line(line), Some(path)) => drop(append(path, &line)),
                    (Message::Line(_), None) => {}
                    (Message::Reached(waiter), _) => drop(waiter),
                }
            }
        })?;
        let (log, writer) = (Self(sender.clone()), Self(sender));
        let level =
            EnvFilter::try_from_env("LULLFS_LOG").unwrap_or_else(|_| EnvFilter::new("info"));
        let format = tracing_subscriber::fmt().with_ansi(false).with_target(false);
        let subscriber = format.with_env_filter(level).with_writer(move || writer.clone()).finish();
        tracing::subscriber::set_global_default(subscriber).map_err(io::Error::other)?;
        Ok(log)
    }

    /// Waits briefly for the lines so far to be written.
    pub fn settle(&self) {
        let (waiter, reached) = bounded(0);
        if self.0.try_send(Message::Reached(waiter)).is_ok() {
            let _ = reached.recv_timeout(Duration::from_millis(500));
        }
    }
}

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let _ = self.0.try_send(Message::Line(line.to_vec()));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn append(path: &Path, line: &[u8]) -> io::Result<()> {
    if fs::metadata(path).is_ok_and(|file| file.len() >= FILE_LIMIT) {
        fs::rename(path, path.with_extension("1"))?;
    }
    File::options().append(true).create(true).open(path)?.write_all(line)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_keeps_two_files_of_bounded_size() {
        let folder = tempfile::tempdir().unwrap();
        (0..50).for_each(|_| append(&folder.path().join("log"), &[b'x'; 1 << 17]).unwrap());
        let files =
            fs::read_dir(&folder).unwrap().map(|file| file.unwrap().metadata().unwrap().len());
        assert_eq!(files.sum::<u64>(), FILE_LIMIT + (2 << 17));
    }
}
