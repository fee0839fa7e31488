//! Feeding a transmitting radio.
//!
//! One thread makes the signal ahead of time and another hands it to the radio, so that a slow
//! frame or a slow disk does not cause an underflow.

use crate::air::SentCounts;
use crate::radio::RadioSink;
use crate::stream::{Chunk, SampleSink, SampleSource};
use crate::{Error, Result};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, unbounded};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// How far the signal is made ahead: 64 MB, or 0.8 s at 10 MS/s.
const AHEAD_SAMPLES: usize = 1 << 23;
/// The radio starts after this long even if less has been made, as from a slow pipe.
const HEAD_START: Duration = Duration::from_secs(3);
const PATIENCE: Duration = Duration::from_millis(100);

/// A chunk, with each user's count of packets up to its end.
#[derive(Default)]
struct Piece {
    chunk: Chunk,
    packets: Vec<u64>,
}

/// A signal that is ready to be sent.
pub struct Broadcast {
    made: Receiver<Result<Piece>>,
    spent: Sender<Piece>,
    sent: SentCounts,
}

impl Broadcast {
    /// Returns once the start of `signal` has been made. `packets` counts what `signal` has made.
    pub fn prepare(signal: Box<dyn SampleSource>, packets: SentCounts) -> Result<Self> {
        // The number of pieces in circulation bounds both queues.
        let ((queue, made), (spent, spares)) = (unbounded(), unbounded());
        let (ready, readiness) = unbounded();
        let sent = packets.iter().map(|_| AtomicU64::new(0)).collect();
        spawn("signal maker", move || make(signal, &packets, &queue, &spares, ready))?;
        readiness.recv_timeout(HEAD_START).ok();
        Ok(Self { made, spent, sent })
    }

    /// How many packets of each user have been handed to the radio.
    pub fn sent_counts(&self) -> SentCounts {
        self.sent.clone()
    }

    /// Sends until the signal ends or `stop` is set. The thread returns the number of samples.
    pub fn start(self, mut sink: RadioSink, stop: Arc<AtomicBool>) -> Result<JoinHandle<Result<u64>>> {
        spawn("radio writer", move || {
            let sent = self.send(&mut sink, &stop);
            let closed = sink.close();
            sent.and_then(|samples| closed.map(|()| samples))
        })
    }

    fn send(&self, sink: &mut RadioSink, stop: &AtomicBool) -> Result<u64> {
        let mut samples = 0;
        while !stop.load(Relaxed) {
            let piece = match self.made.recv_timeout(PATIENCE) {
                Ok(piece) => piece?,
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => break,
            };
            sink.write(&piece.chunk.samples)?;
            samples += piece.chunk.samples.len() as u64;
            self.sent.iter().zip(&piece.packets).for_each(|(count, &packets)| count.store(packets, Relaxed));
            self.spent.send(piece).ok();
        }
        Ok(samples)
    }
}

/// Waits for the thread of [`Broadcast::start`].
pub fn finish(thread: JoinHandle<Result<u64>>) -> Result<u64> {
    thread.join().unwrap_or_else(|_| Err(Error::Run("the transmitting thread failed".into())))
}

/// Runs until `signal` ends or nobody takes pieces any more. `ready` is dropped once far enough ahead.
fn make(
    mut signal: Box<dyn SampleSource>,
    packets: &SentCounts,
    queue: &Sender<Result<Piece>>,
    spares: &Receiver<Piece>,
    ready: Sender<()>,
) {
    let (mut ready, mut allocated) = (Some(ready), 0);
    loop {
        ready.take_if(|_| allocated >= AHEAD_SAMPLES);
        let spare = if ready.is_some() { Ok(Piece::default()) } else { spares.recv() };
        let Ok(mut piece) = spare else { return };
        match signal.read(&mut piece.chunk) {
            Ok(true) => allocated = allocated.saturating_add(piece.chunk.samples.len()),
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

fn spawn<T: Send + 'static>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> Result<JoinHandle<T>> {
    let thread = thread::Builder::new().name(name.into()).spawn(work);
    thread.map_err(|cause| Error::Run(format!("cannot start the thread {name:?}: {cause}")))
}
