//! A sweep's results as a table, JSON lines, CSV and a plot.

use super::plot::{Mark, Plot, Scale, Series};
use super::style::Role;
use super::{Table, or_dash};
use crate::dsp::to_db;
use crate::settings::choices;
use crate::sweep::{Interval, Point, Results, Stop, Varied};
use serde_json::{Value, json};

/// The columns of the CSV, each a field of a JSON point.
#[rustfmt::skip]
const CSV_COLUMNS: [&str; 32] = [
    "receiver", "ebn0_db", "snr_db", "key", "value", "frames", "frame_errors", "bits", "bit_errors", "ber", "ber_low",
    "ber_high", "packets", "packet_errors", "packets_missed", "per", "per_low", "per_high", "cfo_rms_subcarriers",
    "cfo_rms_subcarriers_low", "cfo_rms_subcarriers_high", "channel_error_db", "channel_error_db_low",
    "channel_error_db_high", "ber_awgn", "ber_rayleigh", "cfo_bound_subcarriers", "stop", "known", "flowgraph", "seed",
    "tutti_version",
];

choices! {
    pub enum Metric {
        Ber = "ber",
        PacketLoss = "per",
        Cfo = "cfo",
        Channel = "channel",
        /// At which the BER reaches its target: a measure of a whole curve.
        Ebn0 = "ebn0",
    }
}

impl Metric {
    fn of(self, point: &Point) -> Option<Interval> {
        match self {
            Self::Ber => point.counts.ber(),
            Self::PacketLoss => point.counts.packet_loss(),
            Self::Cfo => point.counts.cfo_rms_subcarriers(),
            Self::Channel => point.counts.channel_error(),
            Self::Ebn0 => None,
        }
    }

    fn theory(self, point: &Point) -> Option<(&'static str, f64)> {
        let named = |name, value: Option<f64>| value.map(|value| (name, value));
        match self {
            Self::Ber => named("Rayleigh theory", point.theory.ber_rayleigh)
                .or(named("AWGN theory", point.theory.ber_awgn)),
            Self::Cfo => named("Cramér-Rao bound", point.theory.cfo_bound_subcarriers),
            Self::PacketLoss | Self::Channel | Self::Ebn0 => None,
        }
    }

    /// Its field in JSON and CSV.
    pub fn column(self) -> &'static str {
        match self {
            Self::Ber => "ber",
            Self::PacketLoss => "per",
            Self::Cfo => "cfo_rms_subcarriers",
            Self::Channel => "channel_error_db",
            Self::Ebn0 => "ebn0_db",
        }
    }

    fn label(self) -> &'static str {
        match self {
            Self::Ber => "Bit error rate",
            Self::PacketLoss => "Packet loss",
            Self::Cfo => "CFO error, rms (subcarriers)",
            Self::Channel => "Channel error, normalised MSE",
            Self::Ebn0 => "Eb/N0 (dB)",
        }
    }
}

/// Where one curve's BER passes a target.
pub struct Crossing<'a> {
    first: &'a Point,
    label: String,
    target_ber: f64,
    along_key: bool,
    /// None if no two neighbouring points with errors lie on its two sides.
    abscissa: Option<f64>,
}

impl Crossing<'_> {
    /// The varied key's value and the Eb/N0, if this is a crossing of `receiver` along Eb/N0.
    pub fn place_of(&self, receiver: &str) -> Option<(f64, f64)> {
        self.first
            .value
            .as_ref()
            .and_then(Varied::number)
            .zip(self.abscissa)
            .filter(|_| !self.along_key && self.first.receiver == receiver)
    }

    pub fn to_json(&self) -> Value {
        let (ebn0_db, value) = if self.along_key {
            (Some(self.first.ebn0_db), self.abscissa.map(Varied::Number))
        } else {
            (self.abscissa, self.first.value.clone())
        };
        json!({"type": "crossing", "receiver": self.first.receiver, "target_ber": self.target_ber, "ebn0_db": ebn0_db, "value": value})
    }
}

impl std::fmt::Display for Crossing<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { label, target_ber, .. } = self;
        match self.abscissa {
            Some(value) if self.along_key => write!(formatter, "{label}: BER {target_ber:e} at {value:.3}"),
            Some(ebn0_db) => write!(formatter, "{label}: BER {target_ber:e} at Eb/N0 {ebn0_db:.2} dB"),
            None => {
                write!(formatter, "{label}: BER {target_ber:e} is not crossed between two points with errors")
            }
        }
    }
}

fn label(results: &Results, point: &Point) -> String {
    match results.heading.key.as_ref().zip(point.value.as_ref()).filter(|_| !results.runs_along_key()) {
        Some((key, value)) => {
            format!("{}, {} = {value}", point.receiver, key.rsplit('.').next().unwrap_or(key))
        }
        None => point.receiver.clone(),
    }
}

/// For each curve of several points, interpolated on a logarithmic scale.
pub fn crossings(results: &Results, target_ber: f64) -> Vec<Crossing<'_>> {
    let along_key = results.runs_along_key();
    let between = |pair: &[&Point]| {
        let height = |point: &Point| {
            Some((point.counts.ber()?.value / target_ber).ln()).filter(|height| height.is_finite())
        };
        let left = height(pair[0])?;
        let right = height(pair[1])?;
        let from = pair[0].abscissa(along_key);
        let to = pair[1].abscissa(along_key);
        (left * right <= 0.0 && left != right).then(|| from + (to - from) * left / (left - right))
    };
    let curves = results.curves().into_iter().filter(|curve| curve.len() > 1);
    let crossing = |curve: Vec<_>| Crossing {
        first: curve[0],
        label: label(results, curve[0]),
        target_ber,
        along_key,
        abscissa: curve.windows(2).find_map(between),
    };
    curves.map(crossing).collect()
}

fn tagged(kind: &str, fields: impl IntoIterator<Item = Value>) -> Value {
    let fields =
        fields.into_iter().filter_map(|value| if let Value::Object(map) = value { Some(map) } else { None });
    Value::Object([("type".to_owned(), kind.into())].into_iter().chain(fields.flatten()).collect())
}

pub fn heading_json(results: &Results) -> Value {
    tagged("sweep", [json!(results.heading)])
}

pub fn point_json(results: &Results, point: &Point) -> Value {
    let interval = |name: &str, interval: Option<Interval>| {
        let part = |part: fn(Interval) -> f64| interval.map(part);
        json!({name: part(|it| it.value), format!("{name}_low"): part(|it| it.low), format!("{name}_high"): part(|it| it.high)})
    };
    let counts = &point.counts;
    let heading = &results.heading;
    let fields = [
        json!({
            "receiver": point.receiver,
            "ebn0_db": point.ebn0_db,
            "bits": counts.bits.whole as u64,
            "bit_errors": counts.bits.part as u64,
            "frames": counts.frames,
            "frame_errors": counts.frame_errors,
        }),
        interval("ber", counts.ber()),
        json!({"packets": counts.packets.whole as u64, "packet_errors": counts.packets.part as u64, "packets_missed": counts.missed}),
        interval("per", counts.packet_loss()),
        interval("cfo_rms_subcarriers", counts.cfo_rms_subcarriers()),
        interval("channel_error_db", counts.channel_error().map(|ratio| ratio.map(to_db))),
        json!({"key": heading.key, "flowgraph": heading.flowgraph, "seed": heading.seed, "tutti_version": heading.tutti_version}),
        json!(point),
    ];
    tagged("point", fields)
}

/// The whole of a results file.
pub fn json_lines(results: &Results) -> String {
    let points = results.points.iter().map(|point| point_json(results, point));
    [heading_json(results)].into_iter().chain(points).map(|line| format!("{line}\n")).collect()
}

/// A cell that a spreadsheet shows as text: behind an apostrophe if it would be taken for a formula.
fn csv_text(text: &str) -> String {
    let is_formula = text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']);
    let text = if is_formula { format!("'{text}") } else { text.to_owned() };
    if text.contains([',', ';', '"', '\t', '\r', '\n']) {
        format!("\"{}\"", text.replace('"', "\"\""))
    } else {
        text
    }
}

pub fn csv(results: &Results) -> String {
    let cell = |value: &Value| match value {
        Value::Null => String::new(),
        Value::String(text) => csv_text(text),
        number => number.to_string(),
    };
    let rows = results
        .points
        .iter()
        .map(|point| point_json(results, point))
        .map(|point| CSV_COLUMNS.map(|name| cell(&point[name])).join(","));
    [CSV_COLUMNS.join(",")].into_iter().chain(rows).map(|row| row + "\n").collect()
}

pub fn table(results: &Results) -> String {
    let heading = &results.heading;
    let measures = [
        "receiver",
        "frames",
        "BER",
        "95 % interval",
        "theory",
        "packet loss",
        "CFO rms",
        "CRB",
        "channel dB",
        "",
    ];
    let headings: Vec<&str> = heading.key.as_deref().into_iter().chain(["Eb/N0"]).chain(measures).collect();
    let mut table = Table::new(&headings, if heading.key.is_some() { &[2] } else { &[1] });
    let scientific = |value: f64| if value == 0.0 { "0".to_owned() } else { format!("{value:.2e}") };
    for point in &results.points {
        let cell = |metric: Metric| or_dash(metric.of(point), |interval| scientific(interval.value));
        let theory = |metric: Metric| or_dash(metric.theory(point), |(_, value)| scientific(value));
        let place = point.value.iter().map(Varied::to_string).chain([point.ebn0_db.to_string()]);
        table.row(place.chain([
            point.receiver.clone(),
            point.counts.frames.to_string(),
            cell(Metric::Ber),
            or_dash(point.counts.ber(), |ber| format!("{} to {}", scientific(ber.low), scientific(ber.high))),
            theory(Metric::Ber),
            cell(Metric::PacketLoss),
            cell(Metric::Cfo),
            theory(Metric::Cfo),
            or_dash(point.counts.channel_error(), |ratio| format!("{:.1}", to_db(ratio.value))),
            if point.stop == Stop::Interrupted { "interrupted".to_owned() } else { String::new() },
        ]));
    }
    let first_place = results.points.iter().take(heading.receivers.len());
    let told: Vec<_> = first_place.map(|point| format!("{}: {}", point.receiver, point.known)).collect();
    format!(
        "{}, seed {}, tutti {}; known to {}\n{table}",
        heading.flowgraph,
        heading.seed,
        heading.tutti_version,
        told.join(", ")
    )
}

pub fn plot(results: &Results, metric: Metric) -> Plot {
    let along_key = results.runs_along_key();
    let curves = results.curves();
    let measured = |curve: &Vec<&Point>| {
        let marks = curve
            .iter()
            .filter_map(|point| Some(Mark { x: point.abscissa(along_key), y: metric.of(point)? }));
        Series {
            label: label(results, curve[0]),
            marks: marks.collect(),
            role: Role::Receiver(curve[0].receiver.clone()),
        }
    };
    let mut series: Vec<Series> = curves.iter().map(measured).collect();
    if let Some((curve, (name, _))) = curves.first().and_then(|curve| Some((curve, metric.theory(curve[0])?)))
    {
        let mark = |point: &&Point| {
            let (_, value) = metric.theory(point)?;
            Some(Mark { x: point.abscissa(along_key), y: Interval { value, low: value, high: value } })
        };
        series.push(Series {
            label: name.to_owned(),
            marks: curve.iter().filter_map(mark).collect(),
            role: Role::Theory,
        });
    }
    series.retain(|series| !series.marks.is_empty());
    let x_label = match (&results.heading.key, results.points.first()) {
        (Some(key), Some(point)) if along_key => format!("{key}, at Eb/N0 = {} dB", point.ebn0_db),
        _ => "Eb/N0 (dB)".to_owned(),
    };
    Plot {
        x_label,
        y_label: metric.label().to_owned(),
        scale: Scale::Logarithmic,
        series,
        description: heading_json(results).to_string(),
    }
}
