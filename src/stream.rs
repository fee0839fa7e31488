//! What every source and destination of samples has in common.

use crate::Result;
use num_complex::Complex32;

/// How many samples a source should deliver at once when it has the choice.
pub const CHUNK_SAMPLES: usize = 1 << 15;

/// A break in a stream: samples were lost, or the radio was retuned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap {
    /// How many samples are missing, where the source can tell.
    pub lost_samples: Option<u64>,
}

/// Consecutive samples of a stream, in a buffer that is used again and again.
#[derive(Clone, Debug, Default)]
pub struct Chunk {
    /// The break between the previous chunk and this one, if there is one.
    pub gap: Option<Gap>,
    pub samples: Vec<Complex32>,
    /// The source cannot wait, and its queue is filling. Only a radio sets this.
    pub is_late: bool,
}

/// Tells from a radio's queue whether the receiver has fallen behind.
#[derive(Default)]
pub struct Backlog {
    is_high: bool,
}

impl Backlog {
    /// The shares of the queue at which the receiver counts as behind, and as having caught up.
    const HIGH: f64 = 0.25;
    const LOW: f64 = 0.125;

    pub fn is_high(&mut self, filled_share: f64) -> bool {
        self.is_high = filled_share > if self.is_high { Self::LOW } else { Self::HIGH };
        self.is_high
    }
}

/// A recording, a radio or a simulation, read a chunk at a time.
pub trait SampleSource: Send {
    /// Samples per second.
    fn sample_rate(&self) -> f64;

    /// Replaces the whole of `chunk` with the next samples; `false` means that the stream has
    /// ended and `chunk` holds nothing.
    ///
    /// A source that has to wait returns an empty chunk after about 100 ms, so that its caller
    /// can notice a request to stop.
    fn read(&mut self, chunk: &mut Chunk) -> Result<bool>;

    /// Called once when reading ends, for whatever reason: stops hardware and completes files.
    fn close(&mut self) -> Result<()> {
        Ok(())
    }
}

/// A recording or a radio, written a slice at a time. Full scale is ±1 on each axis.
pub trait SampleSink: Send {
    /// Takes all of `samples`, waiting if it must.
    fn write(&mut self, samples: &[Complex32]) -> Result<()>;

    /// Called once after the last write: drains hardware and completes files.
    fn close(&mut self) -> Result<()>;
}

/// Samples in memory, read once.
pub struct InMemory {
    samples: std::vec::IntoIter<Complex32>,
    sample_rate: f64,
}

impl InMemory {
    pub fn new(samples: Vec<Complex32>, sample_rate: f64) -> Self {
        Self { samples: samples.into_iter(), sample_rate }
    }
}

impl SampleSource for InMemory {
    fn sample_rate(&self) -> f64 {
        self.sample_rate
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        chunk.gap = None;
        chunk.samples.clear();
        chunk.samples.extend(self.samples.by_ref().take(CHUNK_SAMPLES));
        Ok(!chunk.samples.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receiver_that_has_fallen_behind_hurries_until_the_queue_is_nearly_empty() {
        let mut backlog = Backlog::default();
        assert_eq!(
            [0.2, 0.3, 0.2, 0.1, 0.2].map(|share| backlog.is_high(share)),
            [false, true, true, false, false]
        );
    }
}
