//! Runs `smartctl --json`, and reads its report.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use serde_json::Value;

use crate::host::mounting::system_program;
use crate::host::{helper, priority};
use crate::protocol::health::HealthStatus;
use crate::text::shown;
use crate::units::{DeviceOffset, Size};

/// With `--nocheck`, it asks a drive that is spun down nothing else.
const ARGUMENTS: &str = "--json --nocheck=standby --info --health --attributes \
    --log=xselftest,selftest --log=xerror,error --log=defects,1000";
const TIME_LIMIT: Duration = Duration::from_secs(90);
const REPORT_LIMIT: u64 = 4 << 20;
const REALLOCATED: u64 = 5;
const PENDING: u64 = 197;

#[derive(Debug, Default, PartialEq)]
pub struct Report {
    pub health: HealthStatus,
    /// The sectors of the whole disk that the drive has had trouble with.
    pub suspects: BTreeSet<DeviceOffset>,
}

/// Its exit code says little: the bits for a failing disk come with a whole report.
pub fn ask(disk: &Path) -> io::Result<Vec<u8>> {
    let mut command = system_program("smartctl");
    command.args(ARGUMENTS.split(' ')).arg(disk).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn()?;
    priority::expose_to_oom_killer(child.id());
    let (output, mut text) = (child.stdout.take().expect("it is piped"), Vec::new());
    std::thread::Builder::new().spawn(move || helper::end(&mut child, TIME_LIMIT))?;
    output.take(REPORT_LIMIT).read_to_end(&mut text).map(|_| text)
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// The entries of each kind of an ATA log.
fn entries(log: &Value) -> impl Iterator<Item = &Value> {
    log.as_object().into_iter().flatten().flat_map(|(_, kind)| items(&kind["table"]))
}

/// The report has sectors of `sector` bytes, unless it says otherwise. An error says why it is of no use.
pub fn parse(text: &[u8], sector: Size) -> Result<Report, String> {
    let report: Value = serde_json::from_slice(text)
        .map_err(|_| "smartctl gave no report; version 7.0 or later is needed")?;
    // Some drives keep other counts in the upper bits, which smartctl's text leaves out.
    let attribute = |id: u64| {
        let raw =
            &items(&report["ata_smart_attributes"]["table"]).find(|own| own["id"] == id)?["raw"];
        let first =
            raw["string"].as_str().and_then(|text| text.split([' ', '/']).next()?.parse().ok());
        first.or(raw["value"].as_u64())
    };
    let [ata_defects, scsi_defects] =
        [&report["ata_pending_defects_log"], &report["scsi_pending_defects"]];
    let health = HealthStatus {
        passed: report["smart_status"]["passed"].as_bool(),
        temperature_celsius: report["temperature"]["current"]
            .as_i64()
            .filter(|degrees| *degrees != 0),
        pending_sectors: attribute(PENDING)
            .or(ata_defects["count"].as_u64())
            .or(scsi_defects["count"].as_u64()),
        reallocated_sectors: attribute(REALLOCATED).or(report["scsi_grown_defect_list"].as_u64()),
        ..HealthStatus::default()
    };
    if health == HealthStatus::default() {
        let said = items(&report["smartctl"]["messages"]).find_map(|own| own["string"].as_str());
        return Err(said.map_or("the drive reports nothing of its health".into(), shown));
    }
    let listed = items(&ata_defects["table"]).chain(items(&scsi_defects["table"]));
    let tested = listed.chain(entries(&report["ata_smart_self_test_log"])).map(|own| &own["lba"]);
    let scsi_tests = report.as_object().into_iter().flatten();
    let scsi_tests = scsi_tests.filter(|(key, _)| key.starts_with("scsi_self_test_"));
    let tested = tested.chain(scsi_tests.map(|(_, test)| &test["lba_first_failure"]["value"]));
    // The registers of the short log lack the address's upper bits, which the text has.
    let logged = entries(&report["ata_smart_error_log"]).filter_map(|own| {
        let text = own["error_description"].as_str().filter(|text| text.contains("at LBA"))?;
        text.rsplit(' ').next()?.parse().ok()
    });
    let sector = report["logical_block_size"].as_u64().unwrap_or(sector.0);
    let addresses = tested.filter_map(Value::as_u64).chain(logged);
    let suspects = addresses.filter_map(|lba| lba.checked_mul(sector).map(DeviceOffset)).collect();
    Ok(Report { health, suspects })
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn real_reports_are_understood() {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data/smartctl");
        if !folder.exists() {
            let why = "skipped real_reports_are_understood: ../shared/data/smartctl is absent";
            return drop(writeln!(io::stderr(), "{why}"));
        }
        let read = |name: &str| parse(&std::fs::read(folder.join(name)).unwrap(), Size(512));
        let figures = |name| {
            let Report { health: own, suspects } = read(name).unwrap();
            (
                own.passed,
                own.temperature_celsius,
                own.pending_sectors,
                own.reallocated_sectors,
                !suspects.is_empty(),
            )
        };
        assert_eq!(figures("fail2.json"), (Some(false), Some(25), Some(8), Some(1975), true));
        assert_eq!(figures("megaraid1.json"), (Some(true), Some(36), Some(0), Some(387), false));
        assert_eq!(figures("scsi2.json"), (Some(true), Some(31), None, Some(0), false));
        assert_eq!(figures("sat.json"), (None, Some(29), Some(0), Some(0), false));
        assert_eq!(figures("ata-full.json"), (Some(true), Some(36), None, Some(0), false));
        assert!(read("fail.json").unwrap_err().contains("Open failed"));
        let suspects = read("fail2.json").unwrap().suspects;
        assert!(
            [104_870_168, 116_751_080]
                .iter()
                .all(|lba| suspects.contains(&DeviceOffset(lba * 512)))
        );
    }

    #[test]
    fn a_report_of_another_shape_is_an_error_or_is_taken_in_part() {
        for text in ["", "smartctl 6.6", "[]", "7", r#"{"smart_status": 3, "temperature": []}"#] {
            assert!(parse(text.as_bytes(), Size(512)).is_err(), "{text}");
        }
        let text = r#"{"logical_block_size": 4096, "ata_pending_defects_log": {"count": 3,
            "table": [{"lba": 2}, {"lba": 18446744073709551615}, {"lba": -1}]}}"#;
        let report = parse(text.as_bytes(), Size(512)).unwrap();
        assert_eq!(
            (report.health.pending_sectors, report.suspects),
            (Some(3), [DeviceOffset(8192)].into())
        );
    }
}
