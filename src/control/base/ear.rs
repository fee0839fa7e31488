//! What the base station takes from the samples themselves: probes, soundings and the power in the air.
//!
//! It has a front end of its own, which runs only while there is something to listen for.
//! That has no defences against interference, which would take a chirp for a hopping tone.

use crate::control::plan::Plan;
use crate::control::probe::{Found, Search};
use crate::dsp::{Complex32, vector};
use crate::stream::Chunk;
use crate::waveform::{FrontEnd, Input};

/// While nobody probes, the power is measured in one chunk of this many.
const IDLE_CHUNKS: u32 = 16;
/// Only probes arrive with their whole offset, and a wider search for them costs nothing.
const SEARCH_MARGIN: f64 = 1.5;
/// The power is averaged over about this many samples.
const POWER_SAMPLES: f64 = 65536.0;

/// What the base station wants from the next samples.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attention {
    pub searches: bool,
    /// Where in the stream slot 0 starts.
    pub origin: f64,
}

/// A sounding symbol's place in one slot.
pub struct Window {
    pub slot: i64,
    pub samples: Vec<Complex32>,
    /// It starts at a whole sample, which is this much too early.
    pub early_samples: f64,
}

/// Times are in samples at the waveform's rate, from the stream's start.
#[derive(Default)]
pub struct Heard {
    pub now: i64,
    /// Per sample.
    pub power: f64,
    pub probes: Vec<Found>,
    pub windows: Vec<Window>,
}

pub struct Ear {
    plan: Plan,
    front_end: FrontEnd,
    search: Search,
    /// At the source's rate.
    read_samples: u64,
    idle_chunks: u32,
    /// While the front end runs without a break: the time of `clean`'s first sample.
    clean_start: Option<f64>,
    /// The end of the last chunk, as far as a window may need it, and then the newest.
    clean: Vec<Complex32>,
    fresh: Vec<Complex32>,
    /// While the search runs: the time of its first sample.
    search_start: Option<f64>,
    power: f64,
}

impl Ear {
    pub fn new(plan: &Plan, input: Input) -> Self {
        Self {
            plan: plan.clone(),
            front_end: FrontEnd::new(input, plan.link.sample_rate, None),
            search: Search::new(plan.probe(), SEARCH_MARGIN * plan.link.max_offset_cycles()),
            read_samples: 0,
            idle_chunks: 0,
            clean_start: None,
            clean: Vec::new(),
            fresh: Vec::new(),
            search_start: None,
            power: 0.0,
        }
    }

    pub fn listen(&mut self, chunk: &Chunk, attention: Attention) -> Heard {
        let start = self.read_samples as f64 * self.front_end.rate_ratio();
        self.read_samples += chunk.samples.len() as u64;
        let mut heard = Heard {
            now: (self.read_samples as f64 * self.front_end.rate_ratio()) as i64,
            ..Heard::default()
        };
        if !attention.searches || chunk.gap.is_some() {
            self.search_start = None;
        }
        if attention.searches || self.plan.sounding.is_some() {
            self.follow(start, &chunk.samples, attention, &mut heard);
        } else {
            self.clean_start = None;
            self.idle_chunks = (self.idle_chunks + 1) % IDLE_CHUNKS;
            if self.idle_chunks == 0 {
                self.convert(&chunk.samples);
            }
        }
        heard.power = self.power;
        heard
    }

    /// Leaves the front end's output in `fresh`.
    fn convert(&mut self, samples: &[Complex32]) {
        self.fresh.clear();
        vector::append(&mut self.fresh, samples);
        self.front_end.process(&mut self.fresh);
        let count = self.fresh.len() as f64;
        let energy = f64::from(vector::energy(&self.fresh));
        if energy.is_finite() {
            self.power = (self.power * POWER_SAMPLES + energy) / (POWER_SAMPLES + count);
        }
    }

    fn follow(&mut self, start: f64, samples: &[Complex32], attention: Attention, heard: &mut Heard) {
        if self.clean_start.is_none() {
            self.front_end.restart();
            self.clean.clear();
        }
        let clean_start = *self.clean_start.get_or_insert(start);
        self.convert(samples);
        if attention.searches {
            if self.search_start.is_none() {
                self.search.restart();
            }
            let search_start = *self.search_start.get_or_insert(clean_start + self.clean.len() as f64);
            self.search.push(&self.fresh, &mut heard.probes);
            heard.probes.iter_mut().for_each(|probe| probe.sample += search_start);
        }
        vector::append(&mut self.clean, &self.fresh);
        let kept_samples = self.cut_windows(clean_start, attention.origin, &mut heard.windows);
        let spent = self.clean.len().saturating_sub(kept_samples);
        self.clean.drain(..spent);
        self.clean_start = Some(clean_start + spent as f64);
    }

    /// Cuts out the windows that lie in `clean`. Returns how much of its end a later one may need.
    fn cut_windows(&self, clean_start: f64, origin: f64, windows: &mut Vec<Window>) -> usize {
        let Some(sounding) = self.plan.sounding else { return 0 };
        let first_window = origin + (self.plan.layout().frame_samples + sounding.window_start()) as f64;
        for slot in self.plan.slot_at(clean_start - first_window).. {
            let place = first_window + self.plan.slot_start(slot) - clean_start;
            if place >= 0.0 {
                let Some(samples) = self.clean.get(place as usize..place as usize + sounding.fft_size) else {
                    break;
                };
                windows.push(Window { slot, samples: samples.to_vec(), early_samples: place.fract() });
            }
        }
        sounding.fft_size - 1
    }
}
