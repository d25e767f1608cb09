//! Names the files that hold damaged blocks. The daemon may not touch its own file system, so a
//! helper process searches it, whenever someone asks about damage that has no fresh answer.

mod claims;
mod free;
mod retired;
mod search;
mod space_map;

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::process::Child;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tracing::warn;

use self::claims::{Owner, Piece, Stretch};
pub use self::free::free_among;
use self::search::{Brief, Report};
use super::Service;
use super::helper::Role;
use super::site::Site;
use crate::host::helper::{self, Line};
use crate::protocol::{DamageReport, EngineStatus, Status};
use crate::text::{cause, unicode};
use crate::units::{Size, VolumeOffset};

/// How many ranges are named.
const RANGE_LIMIT: usize = 10_000;
/// How long into a search a status waits for it, and how long a list of errors does.
const TIMEOUT: (Duration, Duration) = (Duration::from_millis(1500), Duration::from_secs(7));
/// Files move, so an answer is checked again at this age. One that took a walk of every file
/// waits for the second.
const FRESH: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(3600));
/// A status is asked for often, and makes do with answers of this age.
const FRESH_FOR_STATUS: Duration = Duration::from_secs(30);

struct Answer {
    pieces: Vec<Piece>,
    at: Instant,
}

#[derive(Default)]
struct Known {
    answers: HashMap<Stretch, Answer>,
    /// When the search that is under way began, and its process.
    search: Option<(Instant, Child)>,
    stopped: bool,
}

#[derive(Clone)]
pub struct OwnersService {
    site: Site,
    known: Arc<(Mutex<Known>, Condvar)>,
}

impl Service for OwnersService {
    type Options = ();
    type Prepared = ();

    fn helpers() -> Vec<Role> {
        vec![
            Role { name: search::ROLE, is_expendable: true, run: || search::run().is_ok() },
            Role { name: free::ROLE, is_expendable: true, run: || free::run().is_ok() },
        ]
    }

    fn start(site: Site, (): ()) -> io::Result<Self> {
        Ok(Self { site, known: Arc::default() })
    }

    /// Names the damage, and counts the parts that it is split into.
    fn describe(&self, Status { engine: status, .. }: &mut Status) {
        let counts = EngineStatus::counts_of;
        let before = counts(&status.errors);
        self.name_within(&mut status.errors, FRESH_FOR_STATUS, TIMEOUT.0);
        let after = counts(&status.errors);
        status.error_count += after[0] - before[0];
        status.unrepaired_count += after[1] - before[1];
        status.slow_count += after[2] - before[2];
        if let Some(doubt) = status.integrity.as_mut().and_then(|own| own.doubt.as_mut()) {
            let before = doubt.undecided.len();
            self.name_within(&mut doubt.undecided, FRESH_FOR_STATUS, TIMEOUT.0);
            doubt.undecided_count += (doubt.undecided.len() - before) as u64;
        }
    }

    /// These are all the reports that there are, and they are worth a longer wait.
    fn describe_damage(&self, reports: &mut Vec<DamageReport>) {
        let present: BTreeSet<_> = reports.iter().filter_map(stretch_of).collect();
        self.lock().answers.retain(|stretch, _| present.contains(stretch));
        self.name_within(reports, FRESH.0, TIMEOUT.1);
    }

    fn stop(&self) {
        let mut known = self.lock();
        known.stopped = true;
        known.search.iter_mut().for_each(|(_, child)| drop(child.kill()));
    }
}

impl OwnersService {
    fn lock(&self) -> MutexGuard<'_, Known> {
        self.known.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Splits each report by the files that it touches.
    fn name_within(&self, reports: &mut Vec<DamageReport>, fresh: Duration, timeout: Duration) {
        if self.site.fstype.is_none() {
            let why = "cannot tell: lullfs does not see the file system on an export";
            return reports.iter_mut().for_each(|report| {
                report.no_path.get_or_insert_with(|| why.into());
            });
        }
        let (asked, mut known) = (Instant::now(), self.lock());
        // A search that was already under way may know nothing of these reports, so another follows.
        for _ in 0..2 {
            let is_due = |report: &&DamageReport| match stretch_of(report) {
                Some(stretch) => known.answers.get(&stretch).is_none_or(|answer| {
                    let walked = answer.pieces.iter().any(|piece| piece.owner == Owner::NoFile);
                    (!report.repaired || report.accepted)
                        && answer.at + if walked { FRESH.1 } else { fresh } < asked
                }),
                None => false,
            };
            let due: Vec<_> =
                reports.iter().take(RANGE_LIMIT).filter(is_due).filter_map(stretch_of).collect();
            if known.search.is_none() && !known.stopped && !due.is_empty() {
                let failure = self.begin(&mut known, &due).err();
                failure.inspect(|error| warn!("cannot search for damaged files: {error}"));
            }
            let Some((began, _)) = &known.search else { break };
            let left = (asked.min(*began) + timeout).saturating_duration_since(Instant::now());
            let waited =
                self.known.1.wait_timeout_while(known, left, |known| known.search.is_some());
            known = waited.unwrap_or_else(PoisonError::into_inner).0;
        }
        let named = |(index, report): (usize, &DamageReport)| {
            let why = match stretch_of(report).map(|stretch| (stretch, known.answers.get(&stretch)))
            {
                Some((stretch, Some(answer))) => {
                    return answer
                        .pieces
                        .iter()
                        .map(|piece| Self::part(report, stretch, piece))
                        .collect();
                }
                Some(_) if index < RANGE_LIMIT => DamageReport::LOOKING.into(),
                Some(_) => format!("cannot tell: only {RANGE_LIMIT} ranges are named"),
                None => report.no_path.clone().unwrap_or("cannot tell what it held".into()),
            };
            vec![DamageReport { no_path: Some(why), ..report.clone() }]
        };
        *reports = reports.iter().enumerate().flat_map(named).collect();
    }

    fn part(report: &DamageReport, whole: Stretch, piece: &Piece) -> DamageReport {
        let (path, file_offset, no_path) = match &piece.owner {
            Owner::File { point, path, offset } => {
                let whole_path = std::path::Path::new(point).join(path);
                (Some(unicode(whole_path)), Some(*offset), None)
            }
            Owner::Free => (None, None, Some(DamageReport::FREE)),
            Owner::Retired => (None, None, Some(DamageReport::RETIRED)),
            Owner::DuplicatedMetadata => (None, None, Some(claims::DUPLICATED)),
            Owner::Metadata => (None, None, Some("in no file: the file system's own structures")),
            Owner::NoFile => (None, None, Some(claims::NO_FILE)),
            Owner::Unknown(why) => (None, None, Some(why.as_str())),
        };
        DamageReport {
            offset: report.offset + (piece.stretch.start - whole.start).0,
            length: piece.stretch.len().0,
            volume_offset: Some(piece.stretch.start.0),
            path,
            file_offset,
            no_path: no_path.map(String::from),
            ..report.clone()
        }
    }

    fn begin(&self, known: &mut Known, due: &[Stretch]) -> io::Result<()> {
        let pieces = known.answers.values().flat_map(|answer| &answer.pieces);
        let brief = Brief {
            tag: self.site.tag.to_string(),
            dir: self.site.dir.clone().into(),
            stretches: due
                .iter()
                .map(|stretch| {
                    (*stretch, known.answers.get(stretch).map(|answer| answer.pieces.len()))
                })
                .collect(),
            likely: pieces.filter_map(|piece| piece.owner.path().cloned()).collect(),
        };
        if known.answers.len() > 2 * RANGE_LIMIT {
            known.answers.clear();
        }
        let ((child, line), service) =
            (helper::start(helper::command(search::ROLE), &[])?, self.clone());
        std::thread::Builder::new().name("owners".into()).spawn(move || {
            let result = service.converse(&brief, line);
            service.conclude(&brief, result);
        })?;
        known.search = Some((Instant::now(), child));
        Ok(())
    }

    fn converse(&self, brief: &Brief, mut line: Line) -> io::Result<()> {
        line.say(brief)?;
        loop {
            match line.hear().map_err(|_| io::Error::other("its process ended early"))? {
                Report::Owners(stretch, pieces) => {
                    self.lock().answers.insert(stretch, Answer { pieces, at: Instant::now() });
                }
                Report::Lease(message) => {
                    self.site.lease(message).iter().try_for_each(|own| line.say(own))?
                }
                Report::Done => return Ok(()),
            }
        }
    }

    fn conclude(&self, brief: &Brief, result: io::Result<()>) {
        let mut known = self.lock();
        if let Err(error) = result {
            let why = Owner::Unknown(format!("cannot tell: the search failed: {}", cause(error)));
            for &(stretch, _) in &brief.stretches {
                let unanswered = Answer {
                    pieces: vec![Piece { stretch, owner: Owner::looking() }],
                    at: Instant::now(),
                };
                let pieces = &mut known.answers.entry(stretch).or_insert(unanswered).pieces;
                let open = pieces.iter_mut().filter(|piece| piece.owner == Owner::looking());
                open.for_each(|piece| piece.owner = why.clone());
            }
        }
        let search = known.search.take();
        drop(known);
        self.known.1.notify_all();
        if let Some((_, mut child)) = search {
            helper::end(&mut child, Duration::ZERO);
        }
    }
}

fn stretch_of(report: &DamageReport) -> Option<Stretch> {
    Some(Stretch::at(VolumeOffset(report.volume_offset?), Size(report.length)))
}
