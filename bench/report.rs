//! An experiment's results, as tables for people or JSON for programs.

use std::io::Write;

use serde::Serialize;
use serde_json::{Map, Value};

#[derive(Serialize)]
pub struct Report {
    version: u32,
    /// What was measured, on which disk, and in virtual or real time.
    method: String,
    #[serde(flatten)]
    tables: Map<String, Value>,
    #[serde(flatten)]
    series: Map<String, Value>,
}

impl Report {
    pub fn new(method: impl Into<String>) -> Self {
        Self { version: 1, method: method.into(), tables: Map::new(), series: Map::new() }
    }

    /// Adds a table. Each row is a flat struct whose field names, with units, head the columns.
    pub fn table<Row: Serialize>(mut self, name: &str, rows: &[Row]) -> Self {
        let rows = serde_json::to_value(rows).expect("rows are plain structs");
        self.tables.insert(name.to_owned(), rows);
        self
    }

    /// Adds a table of points for a plot, which only the JSON has.
    pub fn series<Row: Serialize>(mut self, name: &str, rows: &[Row]) -> Self {
        self.series
            .insert(name.to_owned(), serde_json::to_value(rows).expect("rows are plain structs"));
        self
    }

    pub fn print(&self, json: bool) -> anyhow::Result<()> {
        let mut out = std::io::stdout().lock();
        if json {
            return Ok(writeln!(out, "{}", serde_json::to_string_pretty(self)?)?);
        }
        writeln!(out, "{}", self.method)?;
        for (name, rows) in &self.tables {
            writeln!(out, "\n{name}\n{}", markdown(rows))?;
        }
        Ok(())
    }
}

fn markdown(rows: &Value) -> String {
    let rows: Vec<_> = rows.as_array().into_iter().flatten().filter_map(Value::as_object).collect();
    let Some(first) = rows.first() else { return "(no rows)".to_owned() };
    let mut lines: Vec<Vec<String>> = vec![first.keys().map(|key| key.replace('_', " ")).collect()];
    lines.extend(rows.iter().map(|row| row.values().map(cell).collect()));
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
    let widths: Vec<usize> = (0..first.len()).filter_map(width).collect();
    lines.insert(1, widths.iter().map(|width| "-".repeat(*width)).collect());
    let lines = lines.iter().map(|line| {
        let cells = line.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}"));
        format!("| {} |", cells.collect::<Vec<_>>().join(" | "))
    });
    lines.collect::<Vec<_>>().join("\n")
}

pub fn cell(value: &Value) -> String {
    match (value, value.as_f64()) {
        (Value::Number(number), Some(float)) if number.is_f64() => {
            let decimals = if float.abs() < 1.0 { 3 } else { 2 * usize::from(float.abs() < 1e3) };
            format!("{float:.decimals$}")
        }
        (Value::String(text), _) => text.escape_debug().to_string(),
        (Value::Null, _) => "-".to_owned(),
        _ => value.to_string(),
    }
}
