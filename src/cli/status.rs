//! `status` and `errors`.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use serde::Serialize;
use serde_json::json;

use super::{complain, render};
use crate::client::{Client, Error, Refusal};
use crate::protocol::VERSION;

/// Moves to the top of the terminal and clears it.
const CLEAR: &str = "\x1b[H\x1b[J";

#[derive(Args)]
pub struct Arguments {
    /// The mount point; without it, every mount is listed
    dir: Option<PathBuf>,
    /// Print JSON: an object for one mount, an array for all
    #[arg(long)]
    json: bool,
    /// Print again every second, with a map of the disk; with --json, one line each time
    #[arg(long)]
    watch: bool,
}

pub fn run(arguments: &Arguments) -> Result<ExitCode> {
    let client = arguments.dir.as_ref().map(Client::at).transpose()?;
    let redraws = arguments.watch && !arguments.json && io::stdout().is_terminal();
    loop {
        let (text, code) = match &client {
            Some(client) => (one(client, arguments)?, ExitCode::SUCCESS),
            None => all(arguments)?,
        };
        writeln!(io::stdout(), "{}{text}", if redraws { CLEAR } else { "" })?;
        if !arguments.watch {
            return Ok(code);
        }
        std::thread::sleep(Duration::from_secs(1));
    }
}

fn to_json(value: &impl Serialize, arguments: &Arguments) -> serde_json::Result<String> {
    if arguments.watch { serde_json::to_string(value) } else { serde_json::to_string_pretty(value) }
}

fn one(client: &Client, arguments: &Arguments) -> Result<String> {
    let status = client.status()?;
    Ok(match (arguments.json, arguments.watch) {
        (true, _) => to_json(&status, arguments)?,
        (false, true) => format!("{}\n\n{}\n", render::status(&status), render::map(&status)),
        (false, false) => render::status(&status),
    })
}

/// A mount that does not answer is named, and fails the command, unless it is someone else's.
fn all(arguments: &Arguments) -> Result<(String, ExitCode)> {
    let (mut statuses, mut code) = (Vec::new(), ExitCode::SUCCESS);
    for client in Client::all()? {
        match client.status() {
            Ok(status) => statuses.push(status),
            Err(error) => {
                if !matches!(error, Error::Refused { kind: Refusal::Denied, .. }) {
                    code = ExitCode::FAILURE;
                }
                complain(&error.to_string());
            }
        }
    }
    Ok((
        if arguments.json { to_json(&statuses, arguments)? } else { render::list(&statuses) },
        code,
    ))
}

pub fn errors(client: &Client, json: bool) -> Result<()> {
    let errors = client.errors()?;
    let doubt =
        client.status()?.engine.integrity.and_then(|integrity| integrity.doubt).unwrap_or_default();
    // Only a status has their files' names.
    let is_all = doubt.undecided.len() as u64 == doubt.undecided_count;
    let undecided = if is_all { doubt.undecided } else { client.undecided()? };
    let text = match json {
        true => serde_json::to_string_pretty(
            &json!({ "version": VERSION, "errors": errors, "undecided": undecided }),
        )?,
        false if errors.is_empty() && !undecided.is_empty() => {
            Vec::from_iter(undecided.iter().map(render::undecided)).join("\n")
        }
        false => undecided
            .iter()
            .fold(render::errors(&errors), |text, own| text + "\n" + &render::undecided(own)),
    };
    Ok(writeln!(io::stdout(), "{text}")?)
}
