//! `all`: every experiment, and one page with the results.

mod page;
mod plot;
mod programme;

use std::fs;
use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use lullfs::text::shown;
use serde_json::Value;

use self::programme::{Item, PROGRAMME};

#[derive(Args)]
pub struct Options {
    /// The folder for report.html, and for each experiment's JSON and plots.
    #[arg(long, default_value = "lullfs-report")]
    output: PathBuf,
    /// A folder with the subfolders drives/ (DiskSim models and traces) and traces/ (workloads).
    #[arg(long)]
    data: Option<PathBuf>,
    /// Run short forms, whose rates are those of the start of a pass.
    #[arg(long)]
    quick: bool,
    /// Run only these.
    #[arg(long, value_delimiter = ',', value_parser = clap::builder::PossibleValuesParser::new(PROGRAMME.iter().map(|item| item.name)))]
    only: Vec<String>,
    /// Keep the results that the folder already has, and run the rest.
    #[arg(long)]
    resume: bool,
}

/// One run of an experiment, and its report or why there is none.
pub struct Run {
    item: &'static Item,
    name: String,
    arguments: Vec<String>,
    report: Result<Value, String>,
}

pub fn run(options: &Options) -> Result<()> {
    let folder = &options.output;
    fs::create_dir_all(folder).with_context(|| format!("cannot make {}", shown(folder)))?;
    let mut runs = Vec::new();
    for item in PROGRAMME {
        runs.extend(item.runs(options.quick, options.data.as_deref())?);
    }
    let style = ProgressStyle::with_template("{elapsed_precise} {bar:30} {pos}/{len} {msg}")?;
    let (bar, mut failures) = (ProgressBar::new(runs.len() as u64).with_style(style), 0);
    bar.enable_steady_tick(Duration::from_secs(1));
    for run in &mut runs {
        let (file, start) = (folder.join(format!("{}.json", run.name)), Instant::now());
        let wanted =
            options.only.is_empty() || options.only.iter().any(|name| name == run.item.name);
        bar.set_message(run.name.clone());
        if let Some(kept) = read(&file).filter(|_| options.resume) {
            run.arguments = serde_json::from_value(kept["arguments"].clone()).unwrap_or_default();
            run.report = Ok(kept);
        } else if wanted && !run.arguments.is_empty() {
            run.report =
                perform(&run.arguments, &file).map_err(|error| format!("It failed: {error:#}"));
            failures += usize::from(run.report.is_err());
            let ending = run.report.as_ref().err().map_or("done", String::as_str);
            let line =
                format!("{}, after {} s: {}", run.name, start.elapsed().as_secs(), shown(ending));
            if std::io::stderr().is_terminal() { bar.println(line) } else { eprintln!("{line}") }
        }
        bar.inc(1);
    }
    bar.finish_and_clear();
    let path = folder.join("report.html");
    fs::write(&path, page::render(&runs, folder)?).with_context(|| shown(&path))?;
    writeln!(std::io::stdout(), "{}", shown(&path))?;
    ensure!(failures == 0, "{failures} experiments failed; the page says why");
    Ok(())
}

fn read(file: &Path) -> Option<Value> {
    serde_json::from_slice(&fs::read(file).ok()?).ok()
}

/// In a process of its own, which starts with one thread and with no memory in use.
fn perform(arguments: &[String], file: &Path) -> Result<Value> {
    let mut command = Command::new(std::env::current_exe()?);
    let output = command.arg("--json").args(arguments).stdin(Stdio::null()).output()?;
    if !output.status.success() {
        bail!("{}", String::from_utf8_lossy(&output.stderr).lines().last().unwrap_or("no reason"));
    }
    let mut report: Value = serde_json::from_slice(&output.stdout)?;
    report["arguments"] = arguments.into();
    fs::write(file, serde_json::to_vec_pretty(&report)?).with_context(|| shown(file))?;
    Ok(report)
}
