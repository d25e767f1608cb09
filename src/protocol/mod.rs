//! The messages of the control socket: one line of JSON each way. See docs/protocol.md.

pub mod connection;
pub mod health;
pub mod integrity;
pub mod mirror;
pub mod scan;
pub mod stream;

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::{Deserialize, Serialize};

use self::health::HealthStatus;
use self::mirror::MirrorStatus;
use self::scan::ScanStatus;

pub use crate::engine::status::{
    BytesFrom, CleanerReads, DamageKind, DamageReport, DoubtStatus, EngineStatus, ForegroundStatus,
    GapStatus, IdleStatus, IntegrityStatus, LearningState, LearningStatus, LogStatus, ParityStatus,
    PassEnd, ReadBackStatus, RetryStatus, TaskState, TaskStatus,
};
use crate::host::lines;

/// It changes only when an old client or daemon would misread a message.
pub const VERSION: u32 = 1;
pub const REQUEST_LIMIT: u64 = 64 << 10;
pub const RESPONSE_LIMIT: u64 = 64 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub struct Versioned<Body> {
    pub version: u32,
    #[serde(flatten)]
    pub body: Body,
}

/// Writes one message, with the version.
pub fn send(to: impl Write, body: impl Serialize) -> io::Result<()> {
    lines::write(to, &Versioned { version: VERSION, body })
}

/// Looks at the version first, so that a newer message is refused as that.
pub fn decode<Body: serde::de::DeserializeOwned>(line: &[u8]) -> Result<Body, String> {
    #[derive(Deserialize)]
    struct Version {
        version: u32,
    }
    let malformed = |error: serde_json::Error| format!("a message is malformed: {error}");
    match serde_json::from_slice::<Version>(line).map_err(malformed)?.version {
        VERSION => Ok(serde_json::from_slice::<Versioned<Body>>(line).map_err(malformed)?.body),
        other => Err(format!(
            "protocol version {other} met version {VERSION}; use the lullfs that made the mount"
        )),
    }
}

/// What a daemon answers by itself. A task goes by its name, so that a release may add some.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "lowercase")]
pub enum Request {
    Status,
    Errors,
    Set { options: Vec<String> },
    Control { task: String, action: Action },
    Wait { task: String },
}

/// A request of the service that takes `command`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Addressed<Body> {
    pub command: String,
    #[serde(flatten)]
    pub body: Body,
}

impl<Body> Addressed<Body> {
    pub fn to(command: &str, body: Body) -> Self {
        Self { command: command.into(), body }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Response<Answer> {
    Ok(Answer),
    Error { kind: Refusal, message: String },
}

/// Why a daemon refused a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Refusal {
    /// The request is malformed, or an option in it is wrong.
    Usage,
    /// The caller is neither root nor the mount's owner.
    Denied,
    #[serde(other)]
    Failed,
}

/// A kind of background work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Task {
    Scrub,
    Scan,
    Mirror,
}

impl Task {
    /// Its key in a status's `tasks`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Scrub => "scrub",
            Self::Scan => "scan",
            Self::Mirror => "mirror",
        }
    }
}

/// What a task can be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Action {
    /// Begins a pass now, unless one is under way.
    Start,
    Pause,
    Resume,
    Cancel,
}

/// How a wait for a pass ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Verdict {
    Clean,
    /// The pass is complete, and some damage is not repaired.
    Damaged,
    /// The pass is complete, and a file matched a rule.
    Infected,
    /// The pass has ended, but some files could not be scanned, or some blocks not be verified.
    Incomplete,
    Paused,
    Cancelled,
    /// One that a later release has added. It is not clean.
    #[serde(other)]
    Unknown,
}

/// What `lullfs status --json` prints. In paths, a byte that is not UTF-8 is written `\xNN`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    pub version: u32,
    /// The daemon's process.
    pub pid: u32,
    pub device: String,
    pub dir: String,
    /// None for an export.
    pub fstype: Option<String>,
    pub read_only: bool,
    /// `uring` or `threads`.
    pub io: String,
    /// This volume's folder of progress and logs. None if it could not be opened.
    pub state: Option<String>,
    /// Each option that `set` takes, with its present value.
    pub options: BTreeMap<String, String>,
    /// How often the disk was seen to have other users while background work was due.
    pub foreign_traffic: u64,
    #[serde(flatten)]
    pub engine: EngineStatus,
    #[serde(flatten)]
    pub scan: ScanStatus,
    /// None if the volume has never had one.
    #[serde(default)]
    pub mirror: Option<MirrorStatus>,
    /// None unless `smartctl` is asked about the drive.
    #[serde(default)]
    pub health: Option<HealthStatus>,
    pub warnings: Vec<String>,
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::mirror::MirrorPhase;
    use super::*;

    /// Adds a key to every object but the two whose keys are names.
    fn extend(value: &mut Value, takes_keys: bool) {
        match value {
            Value::Array(items) => items.iter_mut().for_each(|item| extend(item, true)),
            Value::Object(fields) => {
                for (key, field) in fields.iter_mut() {
                    extend(field, key != "tasks" && key != "options");
                }
                fields.extend(takes_keys.then(|| ("added".into(), json!({"later": [1.5]}))));
            }
            _ => {}
        }
    }

    fn heard<Answer: serde::de::DeserializeOwned>(answer: Value) -> Answer {
        let mut message = json!({"version": 1, "ok": answer});
        extend(&mut message, true);
        match decode(message.to_string().as_bytes()).unwrap() {
            Response::Ok(answer) => answer,
            Response::Error { message, .. } => panic!("{message}"),
        }
    }

    #[test]
    fn a_request_may_name_a_task_of_a_later_release() {
        let request = decode(br#"{"version":1,"command":"wait","task":"trim"}"#);
        assert!(matches!(request, Ok(Request::Wait { task }) if task == "trim"));
    }

    #[test]
    fn what_a_later_daemon_adds_is_understood_and_is_never_clean() {
        let mut status = json!(Status::default());
        status["tasks"]["trim"] = json!(TaskStatus::default());
        status["tasks"]["trim"]["state"] = "new".into();
        status["tasks"]["trim"]["last_pass"] = "new".into();
        status["errors"] = json!([{"offset": 1, "length": 2, "kind": "new", "repaired": false}]);
        status["unscanned"] = json!([{"path": "/srv/a", "kind": "new", "reason": "why"}]);
        status["mirror"] = json!({"target": "/srv/b", "phase": "new", "behind_bytes": 0,
            "unreadable": [{"offset": 1, "length": 2}], "unreadable_count": 1});
        let Status { engine, scan, mirror, .. } = heard(status);
        let task = &engine.tasks["trim"];
        assert_eq!((task.state, task.last_pass), (TaskState::Unknown, Some(PassEnd::Unknown)));
        assert_eq!((engine.errors[0].kind, engine.errors[0].length), (DamageKind::Unknown, 2));
        assert_eq!(scan.unscanned[0].reason, "why");
        assert_eq!(mirror.unwrap().phase, MirrorPhase::Unknown);
        assert_eq!(heard::<Verdict>("new".into()), Verdict::Unknown);
        assert_eq!(heard::<Verdict>("clean".into()), Verdict::Clean);
    }
}
