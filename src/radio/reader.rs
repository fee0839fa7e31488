//! The thread that empties a radio's driver. It never waits for the receiver.

use super::continuity::{Repeats, Timeline, Timestamps};
use super::counters::RxCounters;
use super::driver::{Fault, RxStream};
use crate::dsp::vector;
use crate::stream::{Chunk, Gap};
use crate::{Error, Result};
use crossbeam_channel::{Receiver, Sender};
use num_complex::Complex32;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

const READ_TIMEOUT: Duration = Duration::from_millis(100);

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

    fn push(&mut self, mut samples: &[Complex32]) {
        while !samples.is_empty() {
            let (piece, rest) = samples.split_at(samples.len().min(self.room()));
            vector::append(&mut self.current.samples, piece);
            if self.room() == 0 {
                self.flush();
            }
            samples = rest;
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
            let chunk = std::mem::replace(&mut self.current, Chunk { samples, ..Chunk::default() });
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
        self.counters.has_gap_of_unknown_size.fetch_or(lost.is_none(), Relaxed);
        let earlier = self.current.gap.map_or(Some(0), |gap| gap.lost_samples);
        let lost_samples = earlier.zip(lost).map(|(earlier, lost)| earlier.saturating_add(lost));
        self.current.gap = Some(Gap { lost_samples });
    }
}

pub(super) struct Reader {
    pub stream: Box<dyn RxStream>,
    pub transfer_samples: usize,
    pub timeline: Timeline,
    pub repeats: Repeats,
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
        // One whole transfer at a time. A LimeSDR hides a loss that falls inside a longer read, and a
        // HackRF's ring goes wrong when a transfer arrives between two shorter ones.
        let mut scratch = vec![Complex32::ZERO; self.transfer_samples];
        let mut overflowed = false;
        while !self.stop.load(Relaxed) {
            match self.stream.read(&mut scratch, READ_TIMEOUT) {
                Ok((0, _)) | Err(Fault { code: Fault::TIMEOUT, .. }) => self.packer.flush(),
                Ok((count, time_ns)) => {
                    let samples = &scratch[..count.min(scratch.len())];
                    self.check_continuity(time_ns, samples.len(), std::mem::take(&mut overflowed));
                    self.take(samples);
                }
                Err(Fault { code: Fault::OVERFLOW | Fault::CORRUPTION, .. }) => {
                    self.packer.counters.overflows.fetch_add(1, Relaxed);
                    self.packer.counters.reports_overflows.store(true, Relaxed);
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
        let jump = self.timeline.missing_before(time_ns, count).filter(|&missing| missing != 0);
        let counters = &self.packer.counters;
        counters.timestamps_move.store(self.timeline.state() != Timestamps::Absent, Relaxed);
        counters.timestamps_are_trusted.store(self.timeline.state() == Timestamps::Trusted, Relaxed);
        if jump.is_some() && !overflowed {
            counters.timestamp_jumps.fetch_add(1, Relaxed);
        }
        if jump.is_some() || overflowed {
            self.packer.mark_gap(jump.and_then(|missing| u64::try_from(missing).ok()));
        }
    }

    /// Old samples stand in for new ones that were lost, so they leave a gap.
    fn take(&mut self, samples: &[Complex32]) {
        if self.timeline.state() != Timestamps::Trusted && self.repeats.is_stale(samples) {
            self.packer.counters.stale_transfers.fetch_add(1, Relaxed);
            self.packer.mark_gap(None);
        } else {
            self.packer.push(samples);
        }
    }
}
