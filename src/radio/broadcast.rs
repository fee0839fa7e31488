//! Feeding a transmitting radio.
//!
//! One thread makes the signal ahead of time and another hands it to the radio. If the signal is
//! made more slowly than it is sent, as by a heavy channel or a slow pipe, silence goes between
//! the frames; an underflow would strike inside one.

use super::sink::RadioSink;
use crate::air::{Air, SentCounts};
use crate::dsp::{Complex32, ZERO, vector};
use crate::stream::{Chunk, SampleSink, SampleSource};
use crate::waveform::Truths;
use crate::{Error, Result};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, unbounded};
use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// How far the signal is made ahead: 64 MB, or 0.8 s at 10 MS/s.
const AHEAD_SAMPLES: usize = 1 << 23;
/// The radio starts after this long even if less has been made, as from a slow pipe.
const HEAD_START: Duration = Duration::from_secs(3);
const PATIENCE: Duration = Duration::from_millis(100);
/// Silence is sent when the radio is left with less signal than this.
const RESERVE_SECONDS: f64 = 0.05;
const PAUSE_SECONDS: f64 = 0.002;
const STOP_POLL: Duration = Duration::from_millis(20);

/// Samples that end between two frames, with each user's count of packets so far.
#[derive(Default)]
struct Piece {
    samples: Vec<Complex32>,
    packets: Vec<u64>,
}

/// A signal that is ready to be sent.
pub struct Broadcast {
    made: Receiver<Result<Piece>>,
    spent: Sender<Piece>,
    sent: SentCounts,
    sample_rate: f64,
}

impl Broadcast {
    /// Returns once the start of `air` has been made.
    pub fn of_air(mut air: Air, frame_samples: usize) -> Result<Self> {
        let frames = air.truths();
        let packets = air.sent_counts();
        Self::prepare(Box::new(air), frames, packets, frame_samples)
    }

    /// `frames` tells where each frame of `signal` starts, and `packets` counts what it has made.
    pub fn prepare(
        signal: Box<dyn SampleSource>,
        frames: Truths,
        packets: SentCounts,
        frame_samples: usize,
    ) -> Result<Self> {
        // The number of pieces in circulation bounds both queues.
        let (queue, made) = unbounded();
        let (spent, spares) = unbounded();
        let (ready, readiness) = unbounded();
        let sent = packets.iter().map(|_| AtomicU64::new(0)).collect();
        let sample_rate = signal.sample_rate();
        let cutter = Cutter::new(signal, frames, frame_samples);
        spawn("signal maker", move || make(cutter, &packets, &queue, &spares, ready))?;
        readiness.recv_timeout(HEAD_START).ok();
        Ok(Self { made, spent, sent, sample_rate })
    }

    /// How many packets of each user have been handed to the radio.
    pub fn sent_counts(&self) -> SentCounts {
        self.sent.clone()
    }

    /// Sends until the signal ends or `stop_requested` says so, and returns the number of samples.
    pub fn run(self, sink: RadioSink, stop_requested: &dyn Fn() -> bool) -> Result<u64> {
        let stop = sink.stop_flag();
        stop.store(stop_requested(), Relaxed);
        let thread = self.start(sink)?;
        while !thread.is_finished() {
            thread::sleep(STOP_POLL);
            stop.fetch_or(stop_requested(), Relaxed);
        }
        finish(thread)
    }

    /// Sends until the signal ends or the sink's stop flag is set. The thread returns the number of samples.
    pub(super) fn start(self, mut sink: RadioSink) -> Result<JoinHandle<Result<u64>>> {
        spawn("radio writer", move || {
            let stop = sink.stop_flag();
            let sent = self.send(&mut sink, &stop);
            let closed = sink.close();
            sent.and_then(|samples| closed.map(|()| samples))
        })
    }

    fn send(&self, sink: &mut RadioSink, stop: &AtomicBool) -> Result<u64> {
        let silence = vec![ZERO; (PAUSE_SECONDS * self.sample_rate).ceil() as usize];
        let started = Instant::now();
        let mut samples = 0;
        let mut paused = false;
        while !stop.load(Relaxed) {
            let spare_seconds =
                samples as f64 / self.sample_rate - started.elapsed().as_secs_f64() - RESERVE_SECONDS;
            let piece = match self
                .made
                .recv_timeout(PATIENCE.min(Duration::from_secs_f64(spare_seconds.max(0.0))))
            {
                Ok(piece) => piece?,
                Err(RecvTimeoutError::Timeout) if spare_seconds > 0.0 => continue,
                Err(RecvTimeoutError::Timeout) => {
                    if !std::mem::replace(&mut paused, true) {
                        tracing::warn!(
                            "the signal is made more slowly than it is sent, so pauses go between frames; \
                             this radio is no longer in step with others"
                        );
                    }
                    sink.write(&silence)?;
                    samples += silence.len() as u64;
                    continue;
                }
                Err(RecvTimeoutError::Disconnected) => break,
            };
            sink.write(&piece.samples)?;
            samples += piece.samples.len() as u64;
            self.sent.iter().zip(&piece.packets).for_each(|(count, &packets)| count.store(packets, Relaxed));
            self.spent.send(piece).ok();
        }
        Ok(samples)
    }
}

/// Waits for the thread of [`Broadcast::start`].
pub(super) fn finish(thread: JoinHandle<Result<u64>>) -> Result<u64> {
    thread.join().unwrap_or_else(|_| Err(Error::Run("the transmitting thread failed".into())))
}

/// Runs until the signal ends or nobody takes pieces any more. `ready` is dropped once far enough ahead.
fn make(
    mut cutter: Cutter,
    packets: &SentCounts,
    queue: &Sender<Result<Piece>>,
    spares: &Receiver<Piece>,
    ready: Sender<()>,
) {
    let mut ready = Some(ready);
    let mut allocated = 0;
    loop {
        ready.take_if(|_| allocated >= AHEAD_SAMPLES);
        let spare = if ready.is_some() { Ok(Piece::default()) } else { spares.recv() };
        let Ok(mut piece) = spare else { return };
        match cutter.cut(&mut piece.samples) {
            Ok(true) => allocated = allocated.saturating_add(piece.samples.len()),
            Ok(false) => return,
            Err(cause) => return drop(queue.send(Err(cause))),
        }
        piece.packets.clear();
        piece.packets.extend(packets.iter().map(|count| count.load(Relaxed)));
        if queue.send(Ok(piece)).is_err() {
            return;
        }
    }
}

/// Cuts a signal between its frames.
struct Cutter {
    signal: Box<dyn SampleSource>,
    frames: Truths,
    frame_samples: i64,
    chunk: Chunk,
    /// Made and not yet handed on; it begins at the sample `position`.
    held: Vec<Complex32>,
    position: i64,
    /// The starts of frames from `position` on.
    starts: VecDeque<i64>,
}

impl Cutter {
    fn new(signal: Box<dyn SampleSource>, frames: Truths, frame_samples: usize) -> Self {
        Self {
            signal,
            frames,
            frame_samples: frame_samples as i64,
            chunk: Chunk::default(),
            held: Vec::new(),
            position: 0,
            starts: VecDeque::new(),
        }
    }

    /// Replaces `piece` with the next samples; false once there are none.
    fn cut(&mut self, piece: &mut Vec<Complex32>) -> Result<bool> {
        let mut count = 0;
        while count == 0 {
            if !self.signal.read(&mut self.chunk)? {
                count = self.held.len();
                break;
            }
            vector::append(&mut self.held, &self.chunk.samples);
            count = (self.last_boundary() - self.position).max(0) as usize;
        }
        piece.clear();
        vector::append(piece, &self.held[..count]);
        self.held.drain(..count);
        self.position += count as i64;
        Ok(count > 0)
    }

    /// The start of the last frame that has begun, or the end of what is held if that frame and
    /// its echoes are long over.
    fn last_boundary(&mut self) -> i64 {
        let end = self.position + self.held.len() as i64;
        self.starts.extend(self.frames.try_iter().map(|(start, _)| start));
        while self.starts.get(1).is_some_and(|&next| next <= end) {
            self.starts.pop_front();
        }
        let under_way = |start: &i64| (0..2 * self.frame_samples).contains(&(end - start));
        self.starts.front().copied().filter(under_way).unwrap_or(end)
    }
}

fn spawn<T: Send + 'static>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> Result<JoinHandle<T>> {
    let thread = thread::Builder::new().name(name.into()).spawn(work);
    thread.map_err(|cause| Error::Run(format!("cannot start the thread {name:?}: {cause}")))
}
