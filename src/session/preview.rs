//! The last frame before a pipe goes quiet.
//!
//! The receiver works at fixed places in the stream, so it needs a few thousand samples past a frame's
//! end. Rather than disturb it, a second receiver decodes a copy of the latest samples as if the stream
//! had ended. Its packets are handed on early, and left out when the first receiver comes to them. The
//! counts are the first receiver's alone.

use crate::Result;
use crate::diagnosis::{Reading, Supply};
use crate::dsp::Complex32;
use crate::stream::{Chunk, SampleSource};
use crate::waveform::Frame;
use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

const QUIET: Duration = Duration::from_millis(40);
/// More than the receiver's queues hold, and time enough for the front end's estimates to settle.
const TAIL_SAMPLES: usize = 1 << 20;
/// Long frames get a longer tail, of 64 MiB at most.
const TAIL_FRAMES: f64 = 4.0;
const MAX_TAIL_SAMPLES: usize = 1 << 23;
/// A frame's start is known to within this many of the link's samples.
const START_SLACK_SAMPLES: f64 = 64.0;

/// The latest samples of the source.
#[derive(Default)]
struct Tail {
    samples: VecDeque<Complex32>,
    /// How many the source has given in all.
    end: u64,
    /// When the last of them came, and whether a read has found nothing since.
    came: Option<(Instant, bool)>,
}

/// One user's part of a frame that has been handed on.
struct Shown {
    user: usize,
    /// In the source's samples.
    start: f64,
    intact: bool,
    early: bool,
}

pub struct Preview {
    reading: Reading,
    tail: Arc<Mutex<Tail>>,
    shown: Vec<Shown>,
    /// No frame that is still to come starts before this sample of the source.
    settled: f64,
    /// Where the stream ended at the last look.
    looked_to: u64,
}

impl Preview {
    /// Also returns `source`, with all that it delivers copied. Only a pipe needs a preview: a file or a
    /// radio never keeps the receiver waiting.
    pub fn over(
        source: Box<dyn SampleSource>,
        reading: &Reading,
        supply: Supply,
    ) -> (Option<Self>, Box<dyn SampleSource>) {
        if supply != Supply::Pipe {
            return (None, source);
        }
        let length =
            ((TAIL_FRAMES * reading.frame_source_samples()) as usize).clamp(TAIL_SAMPLES, MAX_TAIL_SAMPLES);
        let tail = Arc::<Mutex<Tail>>::default();
        let preview = Self {
            reading: reading.clone(),
            tail: tail.clone(),
            shown: Vec::new(),
            settled: 0.0,
            looked_to: 0,
        };
        (Some(preview), Box::new(Copied { source, tail, length }))
    }

    /// For each user of a frame from the first receiver: whether it is news.
    pub fn news_in(&mut self, frame: &Frame) -> Vec<bool> {
        let start = self.start_of(frame, 0);
        let frame_samples = self.reading.frame_source_samples();
        // Users without a common timing need the frames that overlap theirs.
        let step_frames = if self.reading.flowgraph.waveform.users_share_timing() { 0.5 } else { -1.0 };
        self.settled = self.settled.max(start + step_frames * frame_samples);
        self.shown.retain(|shown| shown.start > start - TAIL_FRAMES * frame_samples);
        self.note(frame, start, false)
    }

    /// If the source has gone quiet, hands on each complete frame that holds news, with the source's
    /// sample that its position counts from. True once for each pause.
    pub fn look(&mut self, deliver: &mut impl FnMut(&Frame, u64, &[bool]) -> Result<()>) -> Result<bool> {
        let Some((origin, samples)) = self.quiet_tail() else { return Ok(false) };
        let frame_samples = self.reading.frame_source_samples();
        let end = self.looked_to as f64;
        let slack = START_SLACK_SAMPLES * self.rate_ratio();
        let (lead_in, rest) = samples.split_at(((self.settled - origin as f64) as usize).min(samples.len()));
        let Reading { flowgraph, receiver, .. } = &self.reading;
        let mut chain =
            self.reading.chain()?.with(flowgraph.design(receiver)?.cancellation(&flowgraph.waveform));
        let mut outcome = Ok(true);
        let mut take = |frame: &Frame| {
            let start = self.start_of(frame, origin);
            let is_complete = start + frame_samples <= end + slack;
            if is_complete && outcome.is_ok() && frame.users.iter().any(|user| user.packet.is_intact()) {
                outcome = deliver(frame, origin, &self.note(frame, start, true)).map(|()| true);
            }
        };
        chain.pass_over(lead_in);
        chain.push(rest, &mut take);
        chain.finish(&mut take);
        let unfinished_frames = if self.reading.flowgraph.waveform.users_share_timing() { 1.5 } else { 2.5 };
        self.settled = self.settled.max(end - unfinished_frames * frame_samples);
        outcome
    }

    /// The tail and its first sample's number, once for each pause.
    fn quiet_tail(&mut self) -> Option<(u64, Vec<Complex32>)> {
        let tail = lock(&self.tail);
        tail.came.filter(|&(time, is_dry)| is_dry && time.elapsed() >= QUIET && tail.end > self.looked_to)?;
        self.looked_to = tail.end;
        Some((tail.end - tail.samples.len() as u64, tail.samples.iter().copied().collect()))
    }

    /// The source's samples for each of the link's.
    fn rate_ratio(&self) -> f64 {
        self.reading.input.sample_rate / self.reading.flowgraph.sample_rate()
    }

    fn start_of(&self, frame: &Frame, origin: u64) -> f64 {
        // The search's own start may be rough; the earliest user's is not.
        let delays = frame.users.iter().filter(|user| user.present).map(|user| user.delay_samples);
        let delay_samples = delays.reduce(f64::min).unwrap_or(0.0);
        origin as f64 + (frame.start_sample as f64 + delay_samples) * self.rate_ratio()
    }

    /// A packet that was shown damaged is news again if it has become intact.
    fn note(&mut self, frame: &Frame, start: f64, early: bool) -> Vec<bool> {
        let reach = self.reading.frame_source_samples() / 2.0;
        let mut news = vec![false; frame.users.len()];
        for (user, received) in frame.users.iter().enumerate().filter(|(_, received)| received.present) {
            let intact = received.packet.is_intact();
            let is_same = |shown: &Shown| shown.user == user && (shown.start - start).abs() < reach;
            news[user] = !self
                .shown
                .iter()
                .any(|shown| (early || shown.early) && is_same(shown) && shown.intact >= intact);
            self.shown.push(Shown { user, start, intact, early });
        }
        news
    }
}

fn lock(tail: &Mutex<Tail>) -> MutexGuard<'_, Tail> {
    tail.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Copied {
    source: Box<dyn SampleSource>,
    tail: Arc<Mutex<Tail>>,
    length: usize,
}

impl SampleSource for Copied {
    fn sample_rate(&self) -> f64 {
        self.source.sample_rate()
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        let more = self.source.read(chunk)?;
        let mut tail = lock(&self.tail);
        if chunk.samples.is_empty() {
            // At the end of the stream the first receiver finishes by itself.
            tail.came = tail.came.map(|(time, _)| (time, more));
            return Ok(more);
        }
        let excess =
            (tail.samples.len() + chunk.samples.len()).saturating_sub(self.length).min(tail.samples.len());
        tail.samples.drain(..excess);
        tail.samples.extend(&chunk.samples);
        tail.end += chunk.samples.len() as u64;
        tail.came = Some((Instant::now(), false));
        Ok(more)
    }

    fn close(&mut self) -> Result<()> {
        self.source.close()
    }
}
