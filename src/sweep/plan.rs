//! What a sweep is to measure, and when a point is done.

use super::{Point, Stop};
use crate::{Error, Flowgraph, Result};
use serde::{Deserialize, Serialize};
use std::fmt;

pub const MAX_PLACES: usize = 10_000;
const DEFAULT_FRAME_ERRORS: u64 = 100;
const DEFAULT_MAX_FRAMES: u64 = 10_000;
/// No point ends on its errors sooner, lest a few draws stand for the whole channel.
const MIN_FRAMES: u64 = 200;

pub struct Plan {
    pub flowgraph: Flowgraph,
    pub receivers: Vec<String>,
    pub seed: u64,
    /// The key that varies besides Eb/N0, if any.
    pub key: Option<String>,
    pub places: Vec<Place>,
    pub rule: StopRule,
}

/// One point's coordinates.
#[derive(Clone, Debug, PartialEq)]
pub struct Place {
    pub ebn0_db: f64,
    pub value: Option<Varied>,
}

impl Place {
    pub fn is_text(&self) -> bool {
        matches!(self.value, Some(Varied::Text(_)))
    }
}

/// A value of the varied key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Varied {
    Number(f64),
    /// As `--set` would take it.
    Text(String),
}

impl Varied {
    pub fn number(&self) -> Option<f64> {
        match self {
            Self::Number(number) => Some(*number),
            Self::Text(_) => None,
        }
    }
}

impl fmt::Display for Varied {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(formatter),
            Self::Text(text) => text.fmt(formatter),
        }
    }
}

#[derive(Clone, Copy)]
pub struct StopRule {
    pub max_frames: u64,
    /// Ends a point early once every receiver has this many frames with errors.
    frame_errors: Option<u64>,
}

impl StopRule {
    /// With `frames` alone, a point has exactly so many.
    pub fn new(frames: Option<u64>, frame_errors: Option<u64>) -> Result<Self> {
        if frames == Some(0) || frame_errors == Some(0) {
            return Err(Error::setting(
                if frames == Some(0) { "frames" } else { "errors" },
                "must be at least 1",
            ));
        }
        Ok(Self {
            max_frames: frames.unwrap_or(DEFAULT_MAX_FRAMES),
            frame_errors: frame_errors.or(frames.is_none().then_some(DEFAULT_FRAME_ERRORS)),
        })
    }

    pub(super) fn verdict(self, points: &[Point]) -> Stop {
        let frames = points[0].counts.frames;
        let enough =
            |wanted| frames >= MIN_FRAMES && points.iter().all(|point| point.counts.frame_errors >= wanted);
        if frames >= self.max_frames {
            Stop::Frames
        } else if self.frame_errors.is_some_and(enough) {
            Stop::Errors
        } else {
            Stop::Interrupted
        }
    }
}

impl Plan {
    /// Every Eb/N0 for every value of the key in `vary`. It refuses now what would otherwise be
    /// refused hours into the run.
    pub fn new(
        flowgraph: Flowgraph,
        receivers: Vec<String>,
        seed: u64,
        ebn0s_db: &[f64],
        vary: Option<(String, Vec<Varied>)>,
        rule: StopRule,
    ) -> Result<Self> {
        let (key, values) = vary.unzip();
        if key.as_deref() == Some("channel.snr_db") {
            return Err(Error::setting("--vary", "--ebn0 sets the SNR"));
        }
        let values = values.map_or(vec![None], |values| values.into_iter().map(Some).collect());
        let count = values.len().saturating_mul(ebn0s_db.len());
        if !(1..=MAX_PLACES).contains(&count) {
            let problem =
                format!("with --ebn0 it makes {count} points; a sweep has from 1 to {MAX_PLACES} points");
            return Err(Error::setting("--vary", problem));
        }
        if receivers.is_empty() {
            return Err(Error::setting("--receivers", "names none"));
        }
        for (index, name) in receivers.iter().enumerate() {
            flowgraph.design(name)?;
            if receivers[..index].contains(name) {
                return Err(Error::setting("--receivers", format!("{name} is named twice")));
            }
        }
        let along_ebn0 = |value: Option<Varied>| {
            ebn0s_db.iter().map(move |&ebn0_db| Place { ebn0_db, value: value.clone() })
        };
        let places = values.into_iter().flat_map(along_ebn0).collect();
        let plan = Self { flowgraph, receivers, seed, key, places, rule };
        plan.places.iter().try_for_each(|place| plan.flowgraph_at(place).map(drop))?;
        Ok(plan)
    }

    /// What `place` sets the varied key to, as an override.
    pub fn assignment_at(&self, place: &Place) -> Option<String> {
        Some(format!("{}={}", self.key.as_ref()?, place.value.as_ref()?))
    }

    /// The flowgraph at `place`.
    pub fn flowgraph_at(&self, place: &Place) -> Result<Flowgraph> {
        let flowgraph = self.flowgraph.with(self.assignment_at(place).as_slice())?;
        let snr_db = place.ebn0_db + flowgraph.layout().snr_over_ebn0_db();
        let mut flowgraph = flowgraph.with(&[format!("channel.snr_db={snr_db}")])?;
        // Longer silence before a frame would only cost time.
        let longest_gap = flowgraph.layout().frame_samples;
        flowgraph.channel.traffic.shorten_gaps(longest_gap);
        Ok(flowgraph)
    }
}
