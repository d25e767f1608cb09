// MOVED: this whole file goes when the folders that it wraps are in service/.
//! The services that still lie in this folder, behind the trait.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::ExitCode;

pub use super::event_loop::{EngineHandle, Shared};
use super::integrity::{IntegrityOptions, IntegrityService};
use super::mirror::{Interrupted, MirrorService};
pub use super::state::VolumeFolder;
use super::victims::Victims;
use crate::host::state_file::NewerFormat;
use crate::protocol::{self, Action, DamageReport, Status, Task};
use crate::service::helper::Role;
use crate::service::options::{Options, Row, Value};
use crate::service::site::Site;
use crate::service::{Answer, Preparation, Service, parse};

pub type Pulse = super::mirror::Pulse;
pub type Saver = super::state::Saver;

pub mod scan {
    pub mod store {
        use crate::daemon::state::{NewerFormat, VolumeFolder};

        pub fn load(folder: &VolumeFolder) -> Result<(), NewerFormat> {
            let loaded = crate::service::scan::store::load(folder).map(drop);
            loaded.map_err(|newer| NewerFormat { path: newer.path, version: newer.version })
        }
    }
}

pub mod stream {
    pub use crate::service::stream::{Bells, Outlets};

    pub mod frame {
        use std::io::{self, BufRead};

        use crate::host::lines;
        pub use crate::host::lines::write as write_line;
        pub use crate::protocol::stream::{LINE_LIMIT, read_delivery, write_delivery};

        pub fn read_line(reader: &mut impl BufRead, line: &mut Vec<u8>) -> io::Result<bool> {
            *line = lines::read_text(reader, LINE_LIMIT)?;
            Ok(!line.is_empty())
        }
    }
}

pub struct Mirror(MirrorService);

impl Service for Mirror {
    type Options = ();
    type Prepared = Option<Interrupted>;

    fn helpers() -> Vec<Role> {
        // It may have frozen the file system.
        let run = || super::mirror::run_helper() == ExitCode::SUCCESS;
        vec![Role { name: "mirror", is_expendable: false, run }]
    }

    fn refuse_newer(folder: &VolumeFolder) -> Result<(), NewerFormat> {
        Interrupted::refuse_newer(folder)
            .map_err(|newer| NewerFormat { path: newer.path, version: newer.version })
    }

    fn prepare(mount: &mut Preparation) -> Option<Interrupted> {
        Interrupted::find(mount.folder?, mount.device, mount.engine.size())
    }

    fn start(site: Site, interrupted: Option<Interrupted>) -> io::Result<Self> {
        MirrorService::start(site, interrupted).map(Self)
    }

    fn commands(&self) -> &[&str] {
        &[protocol::mirror::COMMAND]
    }

    fn answer(&self, request: &[u8], client: &UnixStream) -> Option<Answer> {
        Some(parse(request).and_then(|request| self.0.answer(request, client)))
    }

    fn task(&self) -> Option<&str> {
        Some(Task::Mirror.name())
    }

    fn control(&self, action: Action, client: &UnixStream) -> Answer {
        self.0.control(action, client)
    }

    fn wait(&self, client: &UnixStream) -> Answer {
        self.0.wait(client)
    }

    fn describe(&self, status: &mut Status) {
        self.0.describe(status);
    }

    fn close(&self) {
        self.0.close();
    }
}

pub struct Owners(Victims);

impl Service for Owners {
    type Options = ();
    type Prepared = ();

    fn helpers() -> Vec<Role> {
        let run = || super::victims::search() == ExitCode::SUCCESS;
        vec![Role { name: "victims", is_expendable: true, run }]
    }

    fn start(site: Site, (): ()) -> io::Result<Self> {
        Victims::start(site).map(Self)
    }

    fn describe(&self, status: &mut Status) {
        self.0.describe(&mut status.engine);
    }

    fn describe_damage(&self, reports: &mut Vec<DamageReport>) {
        self.0.name_patiently(reports);
    }

    fn stop(&self) {
        self.0.stop();
    }
}

pub struct Integrity(IntegrityService);

impl Service for Integrity {
    type Options = IntegrityOptions;
    type Prepared = ();

    fn options() -> Vec<Row> {
        let row = |line: &'static str| {
            let (form, help) = line.trim().split_once(' ').expect("a line has both");
            let name = form.split(['=', '[']).next().unwrap_or_default();
            let parse = move |value: Value| {
                IntegrityOptions::default().take(name, value)?;
                Ok((name, value.map(ToOwned::to_owned)))
            };
            Row::new((form, help.trim()), parse, |options, (name, value)| {
                let _ = options.integrity.take(name, value.as_deref());
            })
        };
        crate::cli::INTEGRITY_HELP.lines().map(row).collect()
    }

    fn validate(options: &Options, dir: &Path, _: bool) -> anyhow::Result<Vec<String>> {
        options.integrity.vet(dir).map(|()| Vec::new())
    }

    fn start(site: Site, (): ()) -> io::Result<Self> {
        IntegrityService::start(site).map(Self)
    }

    fn commands(&self) -> &[&str] {
        &[protocol::integrity::COMMAND]
    }

    fn answer(&self, request: &[u8], client: &UnixStream) -> Option<Answer> {
        Some(parse(request).and_then(|request| self.0.answer(request, client)))
    }

    fn describe(&self, status: &mut Status) {
        self.0.describe(status);
    }

    fn stop(&self) {
        self.0.stop();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_option_of_integrity_has_a_row() {
        let rows = Integrity::options();
        assert!(
            IntegrityOptions::NAMES.iter().all(|name| rows.iter().any(|row| row.name() == *name))
        );
    }
}
