//! One way to understand a stream, and the trial of it on a snippet.

use super::bytes::Packing;
use super::remedies::flag_number;
use crate::dsp::Complex32;
use crate::flowgraph::presets;
use crate::recording::{Format, Origin, RawBytes};
use crate::waveform::{Chain, Frame, Input};
use crate::{Flowgraph, Result};

/// A trial ends after this many frames, which bounds its cost. A detection with no user counts half.
const TRIAL_FRAMES: usize = 4;
const PIECE_SAMPLES: usize = 1 << 13;

#[derive(Clone)]
pub struct Reading {
    pub flowgraph: Flowgraph,
    pub receiver: String,
    pub input: Input,
    /// An assumed rate is the flowgraph's. A radio's own word counts as metadata.
    pub rate_origin: Origin,
    /// Of a recording or a pipe.
    pub format: Option<Format>,
    /// Of a file.
    pub raw_bytes: Option<RawBytes>,
    /// What a search has found out about the bytes.
    pub(super) packing: Option<Packing>,
    /// The overrides that a search has applied to `flowgraph`.
    pub(super) keys: Vec<String>,
}

/// What a trial decoded.
#[derive(Clone, Copy, Default)]
pub(super) struct Harvest {
    pub packets: usize,
    pub found_users: bool,
    half_frames: usize,
    cfo_sum_cycles: f64,
}

impl Harvest {
    fn add(&mut self, frame: &Frame) {
        let has_users = frame.users.iter().any(|user| user.present);
        self.found_users |= has_users;
        self.half_frames += if has_users { 2 } else { 1 };
        for user in frame.users.iter().filter(|user| user.present && user.packet.is_intact()) {
            self.packets += 1;
            self.cfo_sum_cycles += user.cfo_cycles.unwrap_or(0.0);
        }
    }

    pub fn mean_cfo_cycles(&self) -> f64 {
        self.cfo_sum_cycles / self.packets.max(1) as f64
    }
}

impl Reading {
    pub fn new(flowgraph: Flowgraph, receiver: &str, input: Input) -> Self {
        Self {
            flowgraph,
            receiver: receiver.to_owned(),
            input,
            rate_origin: Origin::Metadata,
            format: None,
            raw_bytes: None,
            packing: None,
            keys: Vec::new(),
        }
    }

    /// The presets that take `overrides` and have `receiver`, and need to be told nothing.
    pub fn working_presets(overrides: &[String], receiver: &str) -> Result<Vec<Flowgraph>> {
        let load = |name| {
            let flowgraph = Flowgraph::load_link(name, overrides)?;
            flowgraph.frame_sync(flowgraph.design(receiver)?, None).map(|_| flowgraph)
        };
        any_accepted(presets::names().map(load))
    }

    /// As it would be with `flowgraph` named on the command line.
    pub fn for_flowgraph(&self, flowgraph: Flowgraph) -> Self {
        let sample_rate = if self.rate_origin == Origin::Assumed {
            flowgraph.sample_rate()
        } else {
            self.input.sample_rate
        };
        Self { flowgraph, input: Input { sample_rate, ..self.input }, ..self.clone() }
    }

    pub(super) fn with_input(&self, input: Input) -> Self {
        Self { input, ..self.clone() }
    }

    /// None if the flowgraph refuses `keys`.
    pub(super) fn with_keys(&self, keys: Vec<String>) -> Option<Self> {
        let flowgraph = self.flowgraph.with(&keys).ok()?;
        Some(Self { flowgraph, keys: [self.keys.clone(), keys].concat(), ..self.clone() })
    }

    /// With the link scaled to `sample_rate`, unless the flowgraph refuses that.
    pub fn at_link_rate(&self, sample_rate: f64) -> Option<Self> {
        self.with_keys(vec![format!("sample_rate={}", flag_number(sample_rate))])
    }

    pub fn frame_source_samples(&self) -> f64 {
        self.flowgraph.layout().frame_samples as f64 * self.input.sample_rate / self.flowgraph.sample_rate()
    }

    /// How far off the receiver finds a signal by itself.
    pub(super) fn reach_hz(&self) -> f64 {
        self.flowgraph.link.max_offset_cycles() * self.flowgraph.sample_rate()
    }

    /// A receiver for this reading, on the calling thread.
    pub fn chain(&self) -> Result<Chain> {
        let Self { flowgraph, receiver, input, .. } = self;
        let design = flowgraph.design(receiver)?;
        Ok(Chain::new(flowgraph.front_end(*input)?, flowgraph.frame_sync(design, None)?, design.stages()?))
    }

    /// Decodes the first few frames of `samples`, but no more than give `enough` packets.
    pub(super) fn try_on(&self, samples: &[Complex32], enough: usize) -> Harvest {
        let mut harvest = Harvest::default();
        let Ok(mut chain) = self.chain() else { return harvest };
        let cuts_per_frame =
            if self.flowgraph.waveform.users_share_timing() { 1 } else { self.flowgraph.users() };
        for piece in samples.chunks(PIECE_SAMPLES) {
            chain.push(piece, &mut |frame| harvest.add(frame));
            if harvest.packets >= enough || harvest.half_frames >= 2 * TRIAL_FRAMES * cuts_per_frame {
                return harvest;
            }
        }
        chain.finish(&mut |frame| harvest.add(frame));
        harvest
    }
}

/// Those of `attempts` that succeeded, or else the first refusal.
pub fn any_accepted<T>(attempts: impl Iterator<Item = Result<T>>) -> Result<Vec<T>> {
    let (accepted, refused): (Vec<_>, Vec<_>) = attempts.partition(Result::is_ok);
    if accepted.is_empty() { refused } else { accepted }.into_iter().collect()
}
