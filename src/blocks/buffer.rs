//! What the blocks before frame sync hand to each other.

use crate::dsp::Complex32;
use crate::pool::{Pool, Pooled};
use crate::stream::Chunk;
use crate::waveform::front_end::Hit;
use crate::waveform::stage::Effort;
use crate::waveform::{FrameSync, FrontEnd};

/// Consecutive samples of a stream. Dropping it returns it to the block that filled it.
pub struct SampleBuffer {
    pub(super) chunk: Pooled<Chunk>,
    /// The place of a break in the stream, at or after the first of these samples.
    pub(super) gap_sample: Option<i64>,
    /// What the front end has removed from these samples, or from later ones.
    pub(super) hits: Vec<Hit>,
}

impl SampleBuffer {
    /// The first antenna's samples.
    pub fn samples(&self) -> &[Complex32] {
        &self.chunk.samples
    }

    /// The same, for a block that changes them.
    pub fn samples_mut(&mut self) -> &mut [Complex32] {
        &mut self.chunk.samples
    }

    /// Whether samples were lost just before these.
    pub fn follows_gap(&self) -> bool {
        self.gap_sample.is_some()
    }

    pub(super) fn empty(pool: &mut Pool<Chunk>) -> Self {
        let mut chunk = pool.take();
        chunk.gap = None;
        chunk.samples.clear();
        Self { chunk, gap_sample: None, hits: Vec::new() }
    }

    /// Gives frame sync the samples, and all that is known about them.
    pub(super) fn push_into(&self, sync: &mut FrameSync) {
        self.gap_sample.into_iter().for_each(|sample| sync.mark_gap(sample));
        sync.mark_hits(&self.hits);
        sync.effort = if self.chunk.is_late { Effort::Reduced } else { Effort::Full };
        sync.push(self.samples());
    }

    pub(super) fn pass_through(&mut self, front_end: &mut FrontEnd) {
        self.gap_sample = self.gap_sample.map(|sample| (sample as f64 * front_end.rate_ratio()) as i64);
        front_end.process(&mut self.chunk.samples);
        self.hits = front_end.take_hits();
    }

    /// What `front_end` still holds at the end of a stream.
    pub(super) fn remainder_of(front_end: &mut FrontEnd) -> Self {
        let mut buffer = Self::empty(&mut Pool::default());
        front_end.finish(&mut buffer.chunk.samples);
        buffer.hits = front_end.take_hits();
        buffer
    }
}
