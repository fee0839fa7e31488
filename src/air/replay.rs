//! A stretch of simulated air kept in memory and played over and over, so that a benchmark times
//! the receiver and not the simulator.

use super::Air;
use crate::Result;
use crate::channel::Truth;
use crate::dsp::{Complex32, vector};
use crate::stream::{CHUNK_SAMPLES, Chunk, SampleSource};
use crate::waveform::Truths;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// Paced, samples come this often, as from a radio.
const PACED_CHUNK_SECONDS: f64 = 1e-3;

#[derive(Clone)]
pub struct Replay {
    sample_rate: f64,
    samples: Arc<Vec<Complex32>>,
    frames: Arc<Vec<(i64, Arc<Truth>)>>,
    packets_per_loop: u64,
    loops: u64,
    position: u64,
    listener: Option<crossbeam_channel::Sender<(i64, Arc<Truth>)>>,
    paced: bool,
    epoch: Arc<OnceLock<Instant>>,
}

impl Replay {
    /// Records all of `air`, which must end. Unless its receiver is told the channel, the truths are kept
    /// without the terminals' precoding, which can outweigh the samples.
    pub fn record(mut air: Air, channel_known: bool) -> Result<Self> {
        air.count_frame_times();
        let truths = air.truths();
        let mut samples = Vec::new();
        let mut frames = Vec::new();
        let keep = |(start, truth): (i64, Arc<Truth>)| {
            (start, if channel_known { truth } else { Arc::new(truth.without_precoding()) })
        };
        while air.advance(&mut samples)? {
            frames.extend(truths.try_iter().map(keep));
        }
        Ok(Self {
            sample_rate: air.sample_rate(),
            samples: Arc::new(samples),
            frames: Arc::new(frames),
            packets_per_loop: air.sent.iter().map(|count| count.load(Ordering::Relaxed)).sum(),
            loops: 1,
            position: 0,
            listener: None,
            paced: false,
            epoch: Arc::default(),
        })
    }

    /// A stream of whole loops that lasts at least `signal_seconds`, and the line for its truths.
    /// If `paced`, no sample comes before its time.
    pub fn play(&self, signal_seconds: f64, paced: bool) -> (Self, Truths) {
        let loops = (signal_seconds * self.sample_rate / self.samples.len() as f64).ceil().max(1.0) as u64;
        let (listener, truths) = crossbeam_channel::unbounded();
        (Self { loops, listener: Some(listener), paced, epoch: Arc::default(), ..self.clone() }, truths)
    }

    /// When a paced stream's first sample was due; set once it is read.
    pub fn epoch(&self) -> Arc<OnceLock<Instant>> {
        self.epoch.clone()
    }

    pub fn packets(&self) -> u64 {
        self.loops * self.packets_per_loop
    }
}

impl SampleSource for Replay {
    fn sample_rate(&self) -> f64 {
        self.sample_rate
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        let len = self.samples.len() as u64;
        chunk.gap = None;
        chunk.samples.clear();
        if self.position == self.loops * len {
            return Ok(false);
        }
        let offset = (self.position % len) as usize;
        if offset == 0 {
            let mut frames =
                self.frames.iter().map(|(start, truth)| (start + self.position as i64, truth.clone()));
            self.listener.take_if(|listener| frames.any(|frame| listener.send(frame).is_err()));
        }
        let paced_samples = (PACED_CHUNK_SECONDS * self.sample_rate).ceil() as usize;
        let count = (self.samples.len() - offset).min(if self.paced { paced_samples } else { CHUNK_SAMPLES });
        vector::append(&mut chunk.samples, &self.samples[offset..offset + count]);
        self.position += count as u64;
        if self.paced {
            let due = *self.epoch.get_or_init(Instant::now)
                + Duration::from_secs_f64(self.position as f64 / self.sample_rate);
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
        }
        Ok(true)
    }
}
