//! The pace at which a recording or a simulation can be watched.

use crate::Result;
use crate::stream::{Chunk, SampleSource};
use std::time::{Duration, Instant};

/// The longest that a read sleeps, so that a request to stop is noticed.
const NAP: Duration = Duration::from_millis(100);

/// A file or a simulation that gives no more than so many samples a second.
pub struct Paced {
    source: Box<dyn SampleSource>,
    samples_per_second: f64,
    due: Instant,
}

impl Paced {
    pub fn new(source: Box<dyn SampleSource>, samples_per_second: f64) -> Self {
        Self { source, samples_per_second, due: Instant::now() }
    }
}

impl SampleSource for Paced {
    fn sample_rate(&self) -> f64 {
        self.source.sample_rate()
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        let wait = self.due.saturating_duration_since(Instant::now());
        std::thread::sleep(wait.min(NAP));
        if wait > NAP {
            *chunk = Chunk::default();
            return Ok(true);
        }
        // After a hold-up it does not race to catch up.
        self.due = self.due.max(Instant::now().checked_sub(NAP).unwrap_or(self.due));
        let more = self.source.read(chunk)?;
        self.due += Duration::from_secs_f64(chunk.samples.len() as f64 / self.samples_per_second);
        Ok(more)
    }

    fn close(&mut self) -> Result<()> {
        self.source.close()
    }
}
