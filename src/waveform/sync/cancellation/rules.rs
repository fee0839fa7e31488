//! The receiver's keys, and the distances along the stream that follow from its frames.

use crate::Result;
use crate::settings::Section;
use crate::waveform::Layout;
use std::ops::Range;

/// Before and behind every sample, with room for arithmetic.
pub const STREAM_START: i64 = i64::MIN / 4;
pub const STREAM_END: i64 = i64::MAX / 4;

/// A pass trails the one before by the frame that it waits for, and by those that overlap it.
const FRAMES_HELD_PER_PASS: usize = 3;

#[derive(Clone, Copy)]
pub struct Settings {
    pub passes: usize,
    /// How many overlapping frames a pass decodes side by side, none cleaned of the others.
    pub frames_at_once: usize,
}

impl Settings {
    /// None for a receiver that does without.
    pub fn read(receiver: &mut Section) -> Result<Option<Self>> {
        let passes = receiver.count("stream_passes", 0..=16, 4)?;
        let frames_at_once = receiver.count("frames_at_once", 1..=64, 2)?;
        Ok((passes > 0).then_some(Self { passes, frames_at_once }))
    }
}

#[derive(Clone, Copy)]
pub struct Rules {
    pub settings: Settings,
    pub frame_samples: i64,
    pub margin_samples: i64,
    /// Frames that start closer together than this may show the same user, rightly or wrongly: a
    /// preamble also shows faintly when it is one symbol early or late.
    pub near_samples: i64,
}

impl Rules {
    pub fn new(settings: Settings, layout: &Layout) -> Self {
        Self {
            settings,
            frame_samples: layout.frame_samples as i64,
            margin_samples: layout.margin_samples as i64,
            near_samples: (2 * (layout.margin_samples + layout.fft_size)).min(layout.frame_samples / 2)
                as i64,
        }
    }

    /// The samples that a frame is cut from.
    pub fn extent(&self, start_sample: i64) -> Range<i64> {
        start_sample - self.margin_samples..start_sample + self.frame_samples + self.margin_samples
    }

    /// Whether one user cannot have frames at both places. Lost samples bring its frames closer
    /// together, but a frame that has lost over half of them does not decode.
    pub fn exclude_each_other(&self, start_sample: i64, other_sample: i64) -> bool {
        (start_sample - other_sample).abs() < self.frame_samples / 2
    }

    /// How far the input may run ahead of the last pass while frames are with the stages.
    pub fn most_held_samples(&self, frames_out: usize) -> i64 {
        (FRAMES_HELD_PER_PASS * self.settings.passes + frames_out) as i64 * self.frame_samples
    }
}
