//! Finds each user's frames along the stream: a frame is where that user's multitone is stronger
//! than in the blocks before and after.

use super::format::Format;
use super::tone_search::{Sighting, ToneSearch};
use crate::dsp::Complex32;
use crate::waveform::sync::ration::Ration;
use crate::waveform::{FrameSearch, FrameStart};
use std::sync::Arc;

/// From block to block; short enough that one block lies mostly inside any multitone.
const HOP_HALVES: usize = 6;

#[derive(Clone, Copy)]
struct Watch {
    /// In the last block; zero unless the sighting was clear.
    strength: f32,
    /// The last block's frame, if it was stronger there than in the block before.
    candidate: Option<FrameStart>,
    ration: Ration,
}

impl Watch {
    const FRESH: Self = Self { strength: 0.0, candidate: None, ration: Ration::FULL };
}

pub struct MultitoneSearch {
    format: Arc<Format>,
    search: ToneSearch,
    watches: Vec<Watch>,
}

impl MultitoneSearch {
    pub fn new(format: Arc<Format>) -> Self {
        Self {
            search: ToneSearch::new(format.clone()),
            watches: vec![Watch::FRESH; format.link.users],
            format,
        }
    }

    /// Of the starts that `sighting` allows, the one that best centres the multitone on the block.
    fn frame_start(&self, user: usize, block_start: i64, sighting: Sighting) -> FrameStart {
        let hop = self.format.hop_samples() as f64;
        let halves = ((self.search.centred_start_samples() - sighting.start_samples) / hop).round();
        FrameStart {
            start_sample: block_start + (sighting.start_samples + halves * hop).round() as i64,
            only_user: Some(user),
            coarse_cfo_cycles: Some(sighting.cfo_cycles),
        }
    }
}

impl FrameSearch for MultitoneSearch {
    fn window_samples(&self) -> usize {
        self.search.block_samples()
    }

    fn hop_samples(&self) -> usize {
        HOP_HALVES * self.format.hop_samples()
    }

    fn lookback_samples(&self) -> usize {
        self.hop_samples() + self.format.hop_samples() + -self.search.centred_start_samples() as usize
    }

    fn restart(&mut self) {
        self.watches.fill(Watch::FRESH);
    }

    fn scan(&mut self, start_sample: i64, window: &[Complex32], found: &mut Vec<FrameStart>) {
        self.search.load(window);
        for user in 0..self.watches.len() {
            let sighting = self.search.look_for(user);
            let last = self.watches[user];
            let strength = if sighting.is_clear { sighting.strength } else { 0.0 };
            let candidate =
                (strength > last.strength).then(|| self.frame_start(user, start_sample, sighting));
            let mut ration = last.ration;
            ration.earn(self.hop_samples(), self.format.layout.frame_samples);
            found.extend(last.candidate.filter(|_| candidate.is_none() && ration.spend(true)));
            self.watches[user] = Watch { strength, candidate, ration };
        }
    }
}
