//! What a sweep has measured, with all that is needed to repeat or resume it.

use super::counts::Counts;
use super::theory::Theory;
use super::{Place, Plan, Varied};
use crate::settings::{Choice, read_text};
use crate::{Error, Result};
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::path::Path;

/// Version 2 lets the varied key have text for its values. Results without any are written as 1.
const FORMAT_VERSION: u64 = 2;
const MAX_FILE_BYTES: u64 = 1 << 28;

/// Why a point has no more frames than it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stop {
    Frames,
    Errors,
    Interrupted,
}

/// One receiver at one place.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Point {
    pub receiver: String,
    /// What the receiver was told.
    pub known: String,
    pub ebn0_db: f64,
    pub snr_db: f64,
    /// Of the varied key.
    pub value: Option<Varied>,
    pub stop: Stop,
    #[serde(flatten)]
    pub theory: Theory,
    /// The exact sums, from which a resumed run goes on.
    #[serde(rename = "sums")]
    pub counts: Counts,
}

/// The first line of a results file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heading {
    pub format_version: u64,
    pub tutti_version: String,
    pub flowgraph: String,
    pub seed: u64,
    pub receivers: Vec<String>,
    pub key: Option<String>,
    /// Every key of the flowgraph, overrides included.
    pub settings: serde_json::Value,
}

impl Heading {
    /// The settings that the counts depend on: a preset may gain receivers between two sittings.
    fn effective_settings(&self) -> serde_json::Value {
        let mut settings = self.settings.clone();
        if let Some(keys) = settings.as_object_mut() {
            keys.remove("description");
        }
        if let Some(receivers) = settings.get_mut("receivers").and_then(serde_json::Value::as_object_mut) {
            receivers.retain(|name, _| self.receivers.contains(name));
        }
        settings
    }
}

pub struct Results {
    pub heading: Heading,
    /// The receivers of one place lie together, in the heading's order.
    pub points: Vec<Point>,
}

impl Results {
    pub fn new(plan: &Plan) -> Self {
        let heading = Heading {
            format_version: if plan.places.iter().any(Place::is_text) { FORMAT_VERSION } else { 1 },
            tutti_version: env!("CARGO_PKG_VERSION").to_owned(),
            flowgraph: plan.flowgraph.name.clone(),
            seed: plan.seed,
            receivers: plan.receivers.clone(),
            key: plan.key.clone(),
            settings: serde_json::json!(plan.flowgraph.table),
        };
        Self { heading, points: Vec::new() }
    }

    /// Reads the JSON lines that a sweep printed or saved. Lines of other types are passed over.
    pub fn read(path: &Path) -> Result<Self> {
        let mut heading = None::<Heading>;
        let mut points = Vec::<Point>::new();
        for (number, line) in
            (1..).zip(read_text(path, MAX_FILE_BYTES)?.lines()).filter(|(_, line)| !line.trim().is_empty())
        {
            let refuse =
                |cause| Error::file(path, format!("line {number} is not part of a sweep's results: {cause}"));
            let object: serde_json::Value = serde_json::from_str(line).map_err(refuse)?;
            match object["type"].as_str() {
                Some("sweep") if object["format_version"].as_u64() > Some(FORMAT_VERSION) => {
                    return Err(Error::file(
                        path,
                        format!("needs a newer tutti; this one reads up to version {FORMAT_VERSION}"),
                    ));
                }
                Some("sweep") if heading.is_some() => {
                    return Err(Error::file(path, format!("line {number} begins a second sweep")));
                }
                Some("sweep") => heading = Some(serde_json::from_value(object).map_err(refuse)?),
                Some("point") => points.push(serde_json::from_value(object).map_err(refuse)?),
                _ => {}
            }
        }
        let heading = heading.ok_or_else(|| Error::file(path, "holds no sweep's results"))?;
        let whole_place = |place: &[Point]| {
            let alike = |point: &Point| {
                (point.place(), point.counts.frames) == (place[0].place(), place[0].counts.frames)
            };
            place.iter().map(|point| &point.receiver).eq(&heading.receivers) && place.iter().all(alike)
        };
        if heading.receivers.is_empty() || !points.chunks(heading.receivers.len()).all(whole_place) {
            return Err(Error::file(path, "lacks some receivers' points; was it cut short or edited?"));
        }
        Ok(Self { heading, points })
    }

    /// Reads results that `plan` can add to.
    pub fn resume(path: &Path, plan: &Plan) -> Result<Self> {
        let mut stored = Self::read(path)?;
        let wanted = Self::new(plan).heading;
        let differences = [
            ("other flowgraph settings", stored.heading.effective_settings() != wanted.effective_settings()),
            ("another --seed", stored.heading.seed != wanted.seed),
            ("other --receivers", stored.heading.receivers != wanted.receivers),
            ("another key to --vary", stored.heading.key != wanted.key),
        ];
        if let Some((what, _)) = differences.iter().find(|(_, differs)| *differs) {
            return Err(Error::file(
                path,
                format!("was measured with {what}, so this sweep cannot resume it"),
            ));
        }
        if stored.heading.tutti_version != wanted.tutti_version {
            tracing::warn!(
                "{} was begun by tutti {}, whose receivers may differ",
                path.display(),
                stored.heading.tutti_version
            );
        }
        stored.heading.format_version = stored.heading.format_version.max(wanted.format_version);
        Ok(stored)
    }

    /// Where the points of `place` lie; empty ones are added if it has none.
    pub(super) fn points_at(&mut self, plan: &Plan, place: &Place) -> Result<Range<usize>> {
        let first = self.points.iter().position(|point| point.place() == *place).unwrap_or(self.points.len());
        if first == self.points.len() {
            let flowgraph = plan.flowgraph_at(place)?;
            for receiver in &plan.receivers {
                self.points.push(Point {
                    receiver: receiver.clone(),
                    known: flowgraph.design(receiver)?.known.name().to_owned(),
                    ebn0_db: place.ebn0_db,
                    snr_db: place.ebn0_db + flowgraph.layout().snr_over_ebn0_db(),
                    value: place.value.clone(),
                    stop: Stop::Interrupted,
                    theory: Theory::of(&flowgraph, place.ebn0_db),
                    counts: Counts::default(),
                });
            }
        }
        Ok(first..first + plan.receivers.len())
    }

    /// Whether the varied key, rather than Eb/N0, runs along the curves.
    pub fn runs_along_key(&self) -> bool {
        let fits = |point: &Point| point.ebn0_db == self.points[0].ebn0_db && !point.place().is_text();
        self.heading.key.is_some() && self.points.iter().all(fits)
    }

    /// The points of each curve, from left to right.
    pub fn curves(&self) -> Vec<Vec<&Point>> {
        let along_key = self.runs_along_key();
        let mut curves: Vec<Vec<&Point>> = Vec::new();
        for point in &self.points {
            let belongs =
                |first: &Point| first.receiver == point.receiver && (along_key || first.value == point.value);
            match curves.iter_mut().find(|curve| belongs(curve[0])) {
                Some(curve) => curve.push(point),
                None => curves.push(vec![point]),
            }
        }
        curves
            .iter_mut()
            .for_each(|curve| curve.sort_by(|a, b| a.abscissa(along_key).total_cmp(&b.abscissa(along_key))));
        curves
    }
}

impl Point {
    fn place(&self) -> Place {
        Place { ebn0_db: self.ebn0_db, value: self.value.clone() }
    }

    pub fn abscissa(&self, along_key: bool) -> f64 {
        self.value.as_ref().and_then(Varied::number).filter(|_| along_key).unwrap_or(self.ebn0_db)
    }
}
