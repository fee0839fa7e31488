//! `--seconds` and `--record`: cutting a source short, and saving what it delivers.

use crate::Result;
use crate::recording::{Retune, Writer};
use crate::stream::{Chunk, SampleSink, SampleSource};
use std::collections::VecDeque;

/// A source whose samples and gaps are saved exactly as the receiver gets them.
pub struct Capture {
    source: Box<dyn SampleSource>,
    samples_left: u64,
    recording: Option<Writer>,
    /// Of a source that is a recording itself.
    retunes: VecDeque<Retune>,
}

impl Capture {
    pub fn new(
        source: Box<dyn SampleSource>,
        seconds: Option<f64>,
        recording: Option<Writer>,
        retunes: &[Retune],
    ) -> Self {
        let samples_left =
            seconds.map_or(u64::MAX, |seconds| (seconds * source.sample_rate()).round() as u64);
        Self { source, samples_left, recording, retunes: retunes.iter().copied().collect() }
    }
}

impl SampleSource for Capture {
    fn sample_rate(&self) -> f64 {
        self.source.sample_rate()
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        if self.samples_left == 0 || !self.source.read(chunk)? {
            *chunk = Chunk::default();
            return Ok(false);
        }
        chunk.samples.truncate(self.samples_left.try_into().unwrap_or(usize::MAX));
        self.samples_left -= chunk.samples.len() as u64;
        if let Some(recording) = &mut self.recording {
            while let Some(retune) =
                self.retunes.pop_front_if(|retune| retune.sample <= recording.written_samples())
            {
                recording.retune(retune.shift_hz);
            }
            chunk.gap.map_or(Ok(()), |gap| recording.mark_gap(gap))?;
            recording.write(&chunk.samples)?;
        }
        Ok(true)
    }

    fn close(&mut self) -> Result<()> {
        let closed = self.source.close();
        self.recording.as_mut().map_or(Ok(()), Writer::close).and(closed)
    }
}
