//! The report, as one page of HTML that needs no other file.

use std::fmt::Write;
use std::path::Path;

use anyhow::Result;
use serde_json::Value;

use super::Run;
use crate::report::cell;

const HEAD: &str = "<!doctype html>\n<html lang=en><meta charset=utf-8><title>lullfs measured</title>
<style>
body { font: 15px/1.45 sans-serif; max-width: 76em; margin: 2em auto; padding: 0 1em; color: #222; background: #fff }
h2 { margin-top: 2.2em; border-top: 1px solid #ccc; padding-top: .8em }
table { border-collapse: collapse; font-size: 13px; display: block; overflow-x: auto; margin: .6em 0 }
th, td { padding: .15em .7em; text-align: right; border-bottom: 1px solid #e4e4e4 }
svg { max-width: 100%; height: auto }
nav { columns: 3 16em }
nav a { display: block }
</style>
<h1>lullfs measured</h1>
<p>Slowdown is the mean foreground response time with background work, over the same without, minus one.
Each section says whether its disk was simulated, and whether in real or virtual time.</p>\n";
/// A longer table starts folded.
const LONG_TABLE: usize = 20;

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;")
}

/// Each plot is also saved in `folder`.
pub fn render(runs: &[Run], folder: &Path) -> Result<String> {
    let (mut links, mut sections) = (String::new(), String::new());
    for Run { item, name, arguments, report } in runs {
        let (id, title) = (escaped(name), escaped(item.title));
        let title = if name == item.name { title } else { format!("{title}: {id}") };
        writeln!(links, "<a href=\"#{id}\">{title}</a>")?;
        writeln!(sections, "<h2 id=\"{id}\">{title}</h2>")?;
        let report = match report {
            Ok(report) => report,
            Err(why) => {
                writeln!(sections, "<p>{}</p>", escaped(why))?;
                continue;
            }
        };
        let method = escaped(report["method"].as_str().unwrap_or_default());
        writeln!(
            sections,
            "<p><code>lullfs-bench {}</code></p><p>{method}</p>",
            escaped(&arguments.join(" "))
        )?;
        for (index, plot) in item.plots.iter().enumerate() {
            let svg = plot.draw(report)?;
            std::fs::write(folder.join(format!("{name}-{index}.svg")), &svg)?;
            sections += &svg;
        }
        for (name, rows) in report.as_object().into_iter().flatten() {
            let rows: Vec<_> =
                rows.as_array().into_iter().flatten().filter_map(Value::as_object).collect();
            let Some(first) = rows.first() else { continue };
            let open = if rows.len() > LONG_TABLE { "" } else { " open" };
            write!(sections, "<details{open}><summary>{}</summary><table><tr>", escaped(name))?;
            first
                .keys()
                .try_for_each(|key| write!(sections, "<th>{}", escaped(&key.replace('_', " "))))?;
            for row in rows {
                sections += "\n<tr>";
                row.values()
                    .try_for_each(|value| write!(sections, "<td>{}", escaped(&cell(value))))?;
            }
            sections += "</table></details>\n";
        }
    }
    Ok(format!("{HEAD}<nav>{links}</nav>\n{sections}</html>\n"))
}
