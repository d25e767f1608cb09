//! `faults`: a seeded campaign against a plain volume with checksums and parity.

mod bed;
mod events;
mod round;

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use clap::Args;
use serde::Serialize;

use self::bed::Bed;
use self::round::{Kind, Round};
use crate::report::Report;

const FAULTS_IN_A_ROUND: usize = 12;

#[derive(Args)]
pub struct Options {
    #[arg(long, default_value_t = 10_000)]
    faults: usize,
    /// Instead, this many events that put the checksums in doubt, over a small file system
    #[arg(long, conflicts_with = "faults")]
    events: Option<usize>,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

#[derive(Serialize)]
struct Row {
    fault: Kind,
    injected_and_detected: u64,
    within_reach: u64,
    repaired: u64,
}

#[derive(Default, Serialize)]
struct Totals {
    faults: usize,
    rounds: u64,
    crashes: u64,
}

fn campaign(options: &Options) -> Result<(Vec<Row>, Totals)> {
    let (mut bed, mut rows, mut totals) =
        (Bed::new(options.seed), BTreeMap::new(), Totals::default());
    while totals.faults < options.faults {
        totals.rounds += 1;
        let (fates, crashed) =
            Round::play(&mut bed, FAULTS_IN_A_ROUND.min(options.faults - totals.faults))
                .with_context(|| format!("seed {}, round {}", options.seed, totals.rounds))?;
        totals.faults += fates.len();
        totals.crashes += u64::from(crashed);
        for fate in fates {
            let blank =
                Row { fault: fate.kind, injected_and_detected: 0, within_reach: 0, repaired: 0 };
            let row = rows.entry(fate.kind).or_insert(blank);
            row.injected_and_detected += 1;
            row.within_reach += u64::from(fate.is_within_reach);
            row.repaired += u64::from(fate.is_repaired);
        }
    }
    Ok((rows.into_values().collect(), totals))
}

pub fn run(options: &Options) -> Result<Report> {
    if let Some(events) = options.events {
        return events::run(events, options.seed);
    }
    let (rows, totals) = campaign(options)?;
    let method = "Faults on a simulated 36 MiB Desktop and its simulated state folder, in virtual time, with a \
        load, remounts and power cuts in between. The campaign stops with an error at the first fault that is \
        missed, false alarm, repair within reach that is not made, or wrong byte returned or written. Beyond \
        reach are two damaged blocks in a stripe, damaged parity, and a lost write without verify_writes.";
    Ok(Report::new(method).table("faults", &rows).table("campaign", &[totals]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_campaign_finds_every_fault_and_repairs_those_within_reach() {
        let (rows, totals) = campaign(&Options { faults: 500, events: None, seed: 2 }).unwrap();
        assert!(totals.crashes >= 5 && rows.len() >= 9);
        assert!(rows.iter().all(|row| row.within_reach > 0 && row.repaired >= row.within_reach));
    }
}
