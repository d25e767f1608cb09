//! Runs fio with direct I/O and a fixed seed, and reads its report.

use std::path::Path;
use std::process::{Child, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lullfs::host::mounting::system_program;
use lullfs::host::signals::Termination;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

/// Reads and writes together.
#[derive(Clone, Copy)]
pub struct Measured {
    pub requests: u64,
    pub mean_ms: f64,
    /// Of reads or of writes, whichever is the longer.
    pub p99_ms: f64,
    pub per_second: f64,
    pub mb_per_second: f64,
}

/// Dropping it ends fio.
pub struct Fio {
    child: Option<Child>,
    termination: Termination,
}

impl Fio {
    /// `job` is fio's options without their dashes, separated by spaces.
    pub fn start(dir: &Path, job: &str, length: Duration) -> Result<Self> {
        let common = "name=load direct=1 thread time_based norandommap randrepeat=1 randseed=1 \
                      invalidate=0 allow_file_create=0 group_reporting output-format=json";
        let mut fio = system_program("fio");
        fio.args(common.split(' ').chain(job.split(' ')).map(|option| format!("--{option}")));
        fio.arg(format!("--filename={}", super::FILE))
            .arg(format!("--runtime={}ms", length.as_millis()));
        let child =
            fio.current_dir(dir).stdout(Stdio::piped()).spawn().context("cannot run fio")?;
        Ok(Self { child: Some(child), termination: Termination::catch() })
    }

    pub fn run(dir: &Path, job: &str, length: Duration) -> Result<Measured> {
        Self::start(dir, job, length)?.finish()
    }

    /// Waits for `length`, and fails if the experiment is interrupted.
    pub fn pause(&self, length: Duration) -> Result<()> {
        ensure!(!self.termination.wait_for(length), "interrupted");
        Ok(())
    }

    /// Makes it report what it has done so far.
    pub fn interrupt(&self) {
        if let Some(child) = &self.child {
            let _ = kill_process(Pid::from_child(child), Signal::INT);
        }
    }

    pub fn finish(mut self) -> Result<Measured> {
        let output = self.child.take().expect("it is taken only here").wait_with_output()?;
        self.pause(Duration::ZERO)?;
        // Remarks, such as that it was interrupted, come before the report.
        let start =
            output.stdout.iter().position(|byte| *byte == b'{').context("fio made no report")?;
        let report: Value = serde_json::from_slice(&output.stdout[start..])?;
        let job = &report["jobs"][0];
        ensure!(job["error"] == 0, "fio met error {}", job["error"]);
        let total = |figure: &dyn Fn(&Value) -> Option<f64>| {
            let both = figure(&job["read"]).zip(figure(&job["write"]));
            both.map(|(read, write)| read + write).context("fio's report lacks a figure")
        };
        let requests = total(&|side| side["total_ios"].as_f64())?;
        let time =
            total(&|side| Some(side["lat_ns"]["mean"].as_f64()? * side["total_ios"].as_f64()?))?;
        ensure!(requests > 0.0, "fio made no requests");
        Ok(Measured {
            requests: requests as u64,
            mean_ms: time / requests / 1e6,
            p99_ms: ["read", "write"]
                .iter()
                .filter_map(|side| job[side]["clat_ns"]["percentile"]["99.000000"].as_f64())
                .fold(0.0, f64::max)
                / 1e6,
            per_second: total(&|side| side["iops"].as_f64())?,
            mb_per_second: total(&|side| side["bw_bytes"].as_f64())? / 1e6,
        })
    }
}

impl Drop for Fio {
    fn drop(&mut self) {
        self.interrupt();
        if let Some(child) = &mut self.child {
            let _ = child.wait();
        }
    }
}
