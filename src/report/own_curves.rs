//! Curves from a user's own CSV file, to be drawn among a sweep's.

use super::curves::Metric;
use super::plot::{Mark, Series};
use super::style::Role;
use crate::dsp::from_db;
use crate::settings::read_text;
use crate::sweep::{Interval, Results};
use crate::{Error, Result};
use csv::{ReaderBuilder, StringRecord, Trim};
use std::path::Path;

const MAX_FILE_BYTES: u64 = 1 << 24;
const MAX_CURVES: usize = 64;
/// A column of one of these names sorts the rows into curves.
const LABEL_COLUMNS: [&str; 2] = ["label", "receiver"];

struct Columns {
    x: usize,
    y: usize,
    label: Option<usize>,
}

/// Refuses, before a sweep is measured, a file that fits no sweep.
pub fn check(path: &Path, metric: Metric) -> Result<()> {
    let x_names: &[_] = if metric == Metric::Ebn0 { &["value"] } else { &["ebn0_db", "value"] };
    read_along(path, x_names, metric).map(drop)
}

/// The curves that the file has for the axes of `beside`. A file of two columns needs no names for
/// them, nor any heading.
pub fn read(path: &Path, beside: &Results, metric: Metric) -> Result<Vec<Series>> {
    read_along(
        path,
        &[if beside.runs_along_key() || metric == Metric::Ebn0 { "value" } else { "ebn0_db" }],
        metric,
    )
}

fn read_along(path: &Path, x_names: &[&str], metric: Metric) -> Result<Vec<Series>> {
    let name = path.file_stem().unwrap_or_default().to_string_lossy();
    parse(&read_text(path, MAX_FILE_BYTES)?, &name, x_names, metric)
        .map_err(|problem| Error::file(path, problem))
}

fn parse(
    text: &str,
    name: &str,
    x_names: &[&str],
    metric: Metric,
) -> std::result::Result<Vec<Series>, String> {
    let first_line =
        text.lines().find(|line| !line.trim().is_empty() && !line.starts_with('#')).unwrap_or("");
    let delimiter =
        [b'\t', b';'].into_iter().find(|&byte| first_line.as_bytes().contains(&byte)).unwrap_or(b',');
    let mut reader = ReaderBuilder::new();
    reader.delimiter(delimiter).comment(Some(b'#')).has_headers(false).flexible(true).trim(Trim::All);
    let rows: std::result::Result<Vec<_>, _> = reader.from_reader(text.as_bytes()).into_records().collect();
    let mut rows = rows.map_err(|cause| cause.to_string())?;
    rows.retain(|row| row.iter().any(|cell| !cell.is_empty()));

    // Where commas do not part the cells, they may be decimal points.
    let number = |cell: &str| {
        if delimiter == b',' { cell.parse::<f64>() } else { cell.replace(',', ".").parse() }.ok()
    };
    let first = rows.first().ok_or("is empty")?;
    let has_heading = first.iter().all(|cell| number(cell).is_none());
    let columns = columns(first, x_names, metric)?;
    let mut curves: Vec<Series> = Vec::new();
    for row in &rows[usize::from(has_heading)..] {
        let line = row.position().map_or(0, csv::Position::line);
        if row.len() != first.len() {
            return Err(format!("line {line} has {} cells, and the first line {}", row.len(), first.len()));
        }
        // A point that was not measured.
        if row[columns.y].is_empty() || number(&row[columns.y]).is_some_and(f64::is_nan) {
            continue;
        }
        let [x, y] = [columns.x, columns.y].map(|column| {
            number(&row[column])
                .filter(|value| value.is_finite())
                .ok_or_else(|| format!("line {line}: {:?} is not a number", &row[column]))
        });
        let value = if metric == Metric::Channel { from_db(y?) } else { y? };
        if value < 0.0 && metric != Metric::Ebn0 {
            return Err(format!("line {line}: {value} cannot be a {}", metric.column()));
        }
        let label = columns.label.map_or(name.to_owned(), |column| format!("{}, {name}", &row[column]));
        let index = curves.iter().position(|curve| curve.label == label).unwrap_or(curves.len());
        if index == MAX_CURVES {
            return Err(format!("has more than {MAX_CURVES} curves"));
        } else if index == curves.len() {
            curves.push(Series { label, marks: Vec::new(), role: Role::Other });
        }
        // A zero has no place on a logarithmic axis, and comes with no bound to draw.
        let mark = Mark { x: x?, y: Interval { value, low: value, high: value } };
        curves[index].marks.extend((value > 0.0 || metric == Metric::Ebn0).then_some(mark));
    }
    curves.iter_mut().for_each(|curve| curve.marks.sort_by(|a, b| a.x.total_cmp(&b.x)));
    if curves.iter().all(|curve| curve.marks.is_empty()) {
        Err("has no point to draw".into())
    } else {
        Ok(curves)
    }
}

fn columns(first: &StringRecord, x_names: &[&str], metric: Metric) -> std::result::Result<Columns, String> {
    let find = |names: &[&str]| {
        names.iter().find_map(|name| first.iter().position(|cell| cell.eq_ignore_ascii_case(name)))
    };
    let other_metrics = [Metric::Ber, Metric::PacketLoss, Metric::Cfo, Metric::Channel].map(Metric::column);
    match (find(x_names), find(&[metric.column()])) {
        (Some(x), Some(y)) => Ok(Columns { x, y, label: find(&LABEL_COLUMNS) }),
        (_, Some(y)) if first.len() == 2 => Ok(Columns { x: 1 - y, y, label: None }),
        (x, None) if first.len() == 2 && find(&other_metrics).is_none() => {
            Ok(Columns { x: x.unwrap_or(0), y: 1 - x.unwrap_or(0), label: None })
        }
        _ => Err(format!("needs the columns {} and {}, or just two of numbers", x_names[0], metric.column())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn points(text: &str) -> std::result::Result<Vec<(String, f64, f64)>, String> {
        let curves = parse(text, "mine", &["ebn0_db"], Metric::Ber)?;
        Ok(curves
            .iter()
            .flat_map(|curve| curve.marks.iter().map(|mark| (curve.label.clone(), mark.x, mark.y.value)))
            .collect())
    }

    #[test]
    fn the_habits_of_numpy_matlab_and_spreadsheets_give_the_same_curve() {
        let spellings = [
            "0,0.1\n2.5,1e-2\n",
            "# Eb/N0,BER\n2.5, 0.01\r\n\r\n0, 0.1\r\n5,0\r\n",
            "SNR;errors\n0;0,1\n2,5;0,01\n5;\n;\n",
            "frames\tBER\tebn0_db\n9\t.1\t0\n9\t\"0.01\"\t2.5\n9\tNaN\t5",
        ];
        for text in spellings {
            assert_eq!(
                points(text).unwrap(),
                [("mine".into(), 0.0, 0.1), ("mine".into(), 2.5, 0.01)],
                "{text}"
            );
        }
    }

    #[test]
    fn what_cannot_be_drawn_is_refused_with_its_line() {
        let cases = [
            ("0,0.1\n1,x\n", "line 2: \"x\" is not a number"),
            ("0,0.1\n1\n", "line 2 has 1 cells"),
            ("0,-3\n", "line 1: -3 cannot be a ber"),
            ("ebn0_db,per\n0,0.1\n", "needs the columns ebn0_db and ber"),
            ("ebn0_db,ber\n", "has no point"),
            ("", "is empty"),
        ];
        for (text, cause) in cases {
            assert!(points(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
