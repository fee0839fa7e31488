//! The thread that empties a radio's driver. It never waits for the receiver.

use super::driver::{Fault, RxStream};
use crate::dsp::vector;
use crate::stream::{Chunk, Gap};
use crate::{Error, Result};
use crossbeam_channel::{Receiver, Sender};
use num_complex::Complex32;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const READ_TIMEOUT: Duration = Duration::from_millis(100);

/// What a receiving radio has lost so far.
#[derive(Debug, Default, serde::Serialize)]
pub struct RxCounters {
    /// Times that the driver reported lost or damaged samples.
    pub overflows: AtomicU64,
    /// Times that only the timestamps showed a loss.
    pub timestamp_jumps: AtomicU64,
    /// Times that the receiver fell so far behind that the queue was full.
    pub drops: AtomicU64,
    /// Samples lost in all three ways, as far as their number is known.
    pub lost_samples: AtomicU64,
}

/// Tells from timestamps whether reads follow each other.
pub(super) struct Timeline {
    samples_per_ns: f64,
    /// The time and length of the read before.
    previous: Option<(i64, usize)>,
}

impl Timeline {
    pub fn new(sample_rate: f64) -> Self {
        Self { samples_per_ns: sample_rate * 1e-9, previous: None }
    }

    /// Samples missing before this read, negative if time ran backwards; `None` if unknown.
    fn missing_before(&mut self, time_ns: i64, count: usize) -> Option<i64> {
        let (previous_ns, previous_count) = self.previous.replace((time_ns, count))?;
        let elapsed = time_ns.wrapping_sub(previous_ns) as f64 * self.samples_per_ns;
        let missing = (elapsed - previous_count as f64).round() as i64;
        // A time that stands still was never set. A radio loses whole packets, whereas its
        // timestamps may be rounded by a sample.
        (time_ns != previous_ns).then_some(if missing.abs() <= 1 { 0 } else { missing })
    }
}

/// Packs reads into pooled chunks, and drops them when the pool is empty.
pub(super) struct Packer {
    pub chunk_samples: usize,
    pub free: Receiver<Vec<Complex32>>,
    pub filled: Sender<Result<Chunk>>,
    pub counters: Arc<RxCounters>,
    pub current: Chunk,
    /// Whether the last chunk was dropped too, so that one overload counts once.
    pub dropping: bool,
}

impl Packer {
    fn room(&self) -> usize {
        self.chunk_samples - self.current.samples.len()
    }

    fn push(&mut self, samples: &[Complex32]) {
        vector::append(&mut self.current.samples, samples);
        if self.room() == 0 {
            self.flush();
        }
    }

    fn flush(&mut self) {
        if self.current.samples.is_empty() {
            return;
        }
        let spare = self.free.try_recv();
        let was_dropping = std::mem::replace(&mut self.dropping, spare.is_err());
        if let Ok(mut samples) = spare {
            samples.clear();
            let chunk = std::mem::replace(&mut self.current, Chunk { gap: None, samples });
            // The queue has a place for every buffer, so this fails only once nobody listens.
            self.filled.try_send(Ok(chunk)).ok();
        } else {
            self.counters.drops.fetch_add(u64::from(!was_dropping), Relaxed);
            let dropped = self.current.samples.len() as u64;
            self.current.samples.clear();
            self.mark_gap(Some(dropped));
        }
    }

    fn mark_gap(&mut self, lost: Option<u64>) {
        self.flush();
        self.counters.lost_samples.fetch_add(lost.unwrap_or(0), Relaxed);
        let earlier = self.current.gap.map_or(Some(0), |gap| gap.lost_samples);
        let lost_samples = earlier.zip(lost).map(|(earlier, lost)| earlier.saturating_add(lost));
        self.current.gap = Some(Gap { lost_samples });
    }
}

pub(super) struct Reader {
    pub stream: Box<dyn RxStream>,
    /// Absent if the radio keeps no time.
    pub timeline: Option<Timeline>,
    pub packer: Packer,
    pub stop: Arc<AtomicBool>,
}

impl Reader {
    /// Reads until told to stop. A failure is queued behind the last good samples.
    pub fn run(mut self) {
        if let Err(error) = self.read_until_stopped() {
            self.packer.flush();
            self.packer.filled.try_send(Err(error)).ok();
        }
    }

    fn read_until_stopped(&mut self) -> Result<()> {
        // One transfer at a time: a LimeSDR hides a loss that falls inside a read.
        let mut scratch = vec![Complex32::ZERO; self.stream.mtu()?.clamp(1, self.packer.chunk_samples)];
        let mut overflowed = false;
        while !self.stop.load(Relaxed) {
            let wanted = scratch.len().min(self.packer.room());
            match self.stream.read(&mut scratch[..wanted], READ_TIMEOUT) {
                Ok((0, _)) | Err(Fault { code: Fault::TIMEOUT, .. }) => self.packer.flush(),
                Ok((count, time_ns)) => {
                    let count = count.min(wanted);
                    self.check_continuity(time_ns, count, std::mem::take(&mut overflowed));
                    self.packer.push(&scratch[..count]);
                }
                Err(Fault { code: Fault::OVERFLOW | Fault::CORRUPTION, .. }) => {
                    self.packer.counters.overflows.fetch_add(1, Relaxed);
                    overflowed = true;
                }
                Err(fault) => {
                    return Err(Error::Radio(format!("receiving failed ({fault}); was it unplugged?")));
                }
            }
        }
        Ok(())
    }

    fn check_continuity(&mut self, time_ns: i64, count: usize, overflowed: bool) {
        let missing = self.timeline.as_mut().and_then(|timeline| timeline.missing_before(time_ns, count));
        let jump = missing.filter(|&missing| missing != 0);
        if jump.is_some() && !overflowed {
            self.packer.counters.timestamp_jumps.fetch_add(1, Relaxed);
        }
        if jump.is_some() || overflowed {
            self.packer.mark_gap(jump.and_then(|missing| u64::try_from(missing).ok()));
        }
    }
}
