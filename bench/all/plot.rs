//! Draws columns of a report's table.

use anyhow::{Result, ensure};
use plotters::prelude::*;
use serde_json::Value;

use crate::report::cell;

const SIZE: (u32, u32) = (780, 380);
const LEGEND_WIDTH: u32 = 250;
/// Okabe and Ito's colours, which stay apart for the colour-blind.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

pub struct Plot {
    pub title: &'static str,
    pub table: &'static str,
    /// Only the rows that have this value in this column.
    pub only: Option<(&'static str, &'static str)>,
    /// The columns whose values tell one line from another.
    pub series: &'static [&'static str],
    /// A column and the axis's label.
    pub x: (&'static str, &'static str),
    /// Columns, each with its name in the legend, and the axis's label.
    pub y: (&'static [(&'static str, &'static str)], &'static str),
    /// Whether x is drawn on a scale that is even near zero and logarithmic beyond.
    pub squeezed: bool,
}

type Line = (String, Vec<(f64, f64)>);

impl Plot {
    fn lines(&self, report: &Value) -> Vec<Line> {
        let mut lines: Vec<Line> = Vec::new();
        let rows = report[self.table].as_array().into_iter().flatten();
        for row in rows.filter(|row| self.only.is_none_or(|(column, value)| row[column] == value)) {
            for (column, name) in self.y.0 {
                let Some((x, y)) = row[self.x.0].as_f64().zip(row[column].as_f64()) else {
                    continue;
                };
                let parts =
                    self.series.iter().map(|column| cell(&row[column])).chain([name.to_string()]);
                let label = parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join(", ");
                let point = (if self.squeezed { x.asinh() } else { x }, y);
                match lines.iter_mut().find(|line| line.0 == label) {
                    Some(line) => line.1.push(point),
                    None => lines.push((label, vec![point])),
                }
            }
        }
        lines
    }

    pub fn draw(&self, report: &Value) -> Result<String> {
        let (lines, mut svg) = (self.lines(report), String::new());
        ensure!(!lines.is_empty(), "the table {} has nothing for \"{}\"", self.table, self.title);
        let range = |part: fn(&(f64, f64)) -> f64| {
            let values = lines.iter().flat_map(|line| &line.1).map(part);
            let (low, high) =
                values.fold((0.0, 1e-9), |(low, high), value| (value.min(low), value.max(high)));
            low * 1.06..high * 1.06
        };
        {
            let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
            area.fill(&WHITE)?;
            let (left, legend) = area.split_horizontally(SIZE.0 - LEGEND_WIDTH);
            let xs = range(|point| point.0);
            let mut chart = ChartBuilder::on(&left)
                .caption(self.title, ("sans-serif", 20))
                .margin(10)
                .x_label_area_size(44)
                .y_label_area_size(58)
                .build_cartesian_2d(xs.clone(), range(|point| point.1))?;
            let mut mesh = chart.configure_mesh();
            mesh.x_desc(self.x.1).y_desc(self.y.1).label_style(("sans-serif", 15));
            mesh.max_light_lines(0).bold_line_style(BLACK.mix(0.1));
            mesh.x_labels(if self.squeezed { 0 } else { 8 }).y_labels(8).draw()?;
            let marks = [0.0, 1.0, 2.0, 5.0, 10.0, 25.0, 100.0, 500.0f64];
            for mark in marks.into_iter().filter(|mark| self.squeezed && xs.contains(&mark.asinh()))
            {
                let [bottom, top] = [chart.y_range().start, chart.y_range().end]
                    .map(|y| chart.backend_coord(&(mark.asinh(), y)));
                area.draw(&PathElement::new([bottom, top], BLACK.mix(0.1)))?;
                area.draw(&Text::new(
                    mark.to_string(),
                    (bottom.0 - 8, bottom.1 + 8),
                    ("sans-serif", 15),
                ))?;
            }
            for (index, (label, points)) in lines.iter().enumerate() {
                let colour = COLOURS[index % COLOURS.len()];
                let dot =
                    if index < COLOURS.len() { colour.filled() } else { colour.stroke_width(2) };
                chart
                    .draw_series(LineSeries::new(points.iter().copied(), colour.stroke_width(2)))?;
                let dots = points.iter().filter(|_| points.len() <= 30);
                chart.draw_series(dots.map(|point| Circle::new(*point, 4, dot)))?;
                let y = 52 + 22 * index as i32;
                legend.draw(&Circle::new((8, y), 5, dot))?;
                legend.draw(&Text::new(label.as_str(), (20, y - 6), ("sans-serif", 16)))?;
            }
            area.present()?;
        }
        Ok(svg)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_filtered_and_grouped_into_lines_and_a_missing_column_is_an_error() {
        let report = serde_json::json!({ "t": [
            { "load": "a", "who": "us", "x": 1, "y": 2 },
            { "load": "b", "who": "us", "x": 9, "y": 9 },
            { "load": "a", "who": "<them>", "x": 3, "y": 4 },
            { "load": "a", "who": "us", "x": 5, "y": 6 },
        ]});
        let plot = Plot {
            title: "",
            table: "t",
            only: Some(("load", "a")),
            series: &["who"],
            x: ("x", ""),
            y: (&[("y", "")], ""),
            squeezed: false,
        };
        let expected =
            [("us".into(), vec![(1.0, 2.0), (5.0, 6.0)]), ("<them>".into(), vec![(3.0, 4.0)])];
        assert_eq!(plot.lines(&report), expected);
        assert!(plot.draw(&report).unwrap().contains("&lt;them&gt;"));
        assert!(Plot { x: ("gone", ""), ..plot }.draw(&report).is_err());
    }
}
