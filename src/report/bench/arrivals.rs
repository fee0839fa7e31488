//! When each sample of a radio's stream was received, so that a frame's latency can be told.

use crate::Result;
use crate::stream::{Chunk, SampleSource};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

/// The radio's clock may be this much slower than the computer's.
const CLOCK_SLACK: f64 = 1e-4;

/// A run of samples without a gap. Places in the stream are in seconds of delivered signal.
#[derive(Clone, Copy)]
pub struct Stretch {
    pub start: f64,
    /// A place plus this is the moment at which it was received.
    delay: f64,
}

/// When samples were received. The promptest recent chunk fixes that for all of its stretch, so
/// time that samples spend in any queue counts as latency.
pub struct Arrivals {
    epoch: Instant,
    pub stretches: Vec<Stretch>,
    pub delivered: f64,
}

impl Arrivals {
    pub fn starting_now() -> Self {
        Self { epoch: Instant::now(), stretches: Vec::new(), delivered: 0.0 }
    }

    fn note(&mut self, chunk: &Chunk, sample_rate: f64, now: f64) {
        if chunk.gap.is_some() || self.stretches.is_empty() {
            let lost = chunk.gap.and_then(|gap| gap.lost_samples).map(|lost| lost as f64 / sample_rate);
            let delay =
                self.stretches.last().zip(lost).map_or(f64::INFINITY, |(last, lost)| last.delay + lost);
            self.stretches.push(Stretch { start: self.delivered, delay });
        }
        let seconds = chunk.samples.len() as f64 / sample_rate;
        self.delivered += seconds;
        if let Some(stretch) = self.stretches.last_mut() {
            stretch.delay = (stretch.delay + CLOCK_SLACK * seconds).min(now - self.delivered);
        }
    }

    pub fn age(&self, place: f64, now: f64) -> Option<f64> {
        self.stretches
            .iter()
            .rfind(|stretch| stretch.start < place)
            .map(|stretch| now - place - stretch.delay)
    }

    pub fn now(&self) -> f64 {
        self.epoch.elapsed().as_secs_f64()
    }
}

pub fn lock(arrivals: &Mutex<Arrivals>) -> MutexGuard<'_, Arrivals> {
    arrivals.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Passes a source on, and notes when each chunk came.
pub struct Timed(pub Box<dyn SampleSource>, pub Arc<Mutex<Arrivals>>);

impl SampleSource for Timed {
    fn sample_rate(&self) -> f64 {
        self.0.sample_rate()
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        let more = self.0.read(chunk)?;
        if !chunk.samples.is_empty() {
            let mut arrivals = lock(&self.1);
            let now = arrivals.now();
            arrivals.note(chunk, self.sample_rate(), now);
        }
        Ok(more)
    }

    fn close(&mut self) -> Result<()> {
        self.0.close()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::ZERO;
    use crate::stream::Gap;

    #[test]
    fn time_in_a_queue_counts_as_latency_and_lost_samples_do_not() {
        let mut arrivals = Arrivals::starting_now();
        let second = |gap| Chunk { gap, samples: vec![ZERO; 100], ..Chunk::default() };
        arrivals.note(&second(None), 100.0, 11.0);
        // Three seconds late.
        arrivals.note(&second(None), 100.0, 15.0);
        arrivals.note(&second(Some(Gap { lost_samples: Some(500) })), 100.0, 20.0);
        assert!((arrivals.age(2.0, 15.0).unwrap() - 3.0).abs() < 1e-3);
        assert!((arrivals.age(3.0, 20.0).unwrap() - 2.0).abs() < 1e-3);
    }
}
