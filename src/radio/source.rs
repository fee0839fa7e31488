//! A receiving radio as a source of samples.

use super::continuity::{Repeats, Timeline};
use super::counters::RxCounters;
use super::driver::{self, RxStream};
use super::reader::{Packer, Reader};
use crate::stream::{Backlog, CHUNK_SAMPLES, Chunk, SampleSource};
use crate::{Error, Result};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use num_complex::Complex32;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

const WAIT: Duration = Duration::from_millis(100);
/// A sample waits at most this long for its chunk to fill.
const CHUNK_SECONDS: f64 = 0.002;
const SHORTEST_CHUNK_SAMPLES: usize = 256;
/// 2 GiB of samples.
const QUEUE_LIMIT_SAMPLES: usize = 1 << 28;

/// How a receive stream is to be read.
pub(super) struct Reception {
    pub sample_rate: f64,
    /// The rate by the radio's own clock, which its timestamps follow.
    pub timestamp_rate: f64,
    pub reports_overflows: bool,
    pub queue_seconds: f64,
    pub stall: Duration,
}

/// The samples of a radio, with every loss marked as a gap.
///
/// The radio starts at the first read, so that setting up the receiver cannot overflow it.
pub struct RadioSource {
    sample_rate: f64,
    idle_reader: Option<Reader>,
    filled: Receiver<Result<Chunk>>,
    free: Sender<Vec<Complex32>>,
    counters: Arc<RxCounters>,
    stop: Arc<AtomicBool>,
    stall: Duration,
    /// The sum of consecutive empty waits. A clock would also count time spent suspended.
    waited: Duration,
    backlog: Backlog,
}

impl RadioSource {
    pub(super) fn new(mut stream: Box<dyn RxStream>, reception: &Reception) -> Result<Self> {
        let transfer_samples = driver::transfer_samples(stream.mtu()?);
        // A power of two divides the long transfers of a HackRF, so no remainder waits for the next.
        let chunk_samples = 1
            << ((reception.sample_rate * CHUNK_SECONDS) as usize)
                .clamp(SHORTEST_CHUNK_SAMPLES, CHUNK_SAMPLES)
                .ilog2();
        let queue_samples =
            ((reception.sample_rate * reception.queue_seconds) as usize).max(2 * transfer_samples);
        let buffers = queue_samples.min(QUEUE_LIMIT_SAMPLES).div_ceil(chunk_samples).max(2);
        let (free, spares) = bounded(buffers);
        for _ in 0..buffers {
            free.try_send(Vec::with_capacity(chunk_samples)).ok();
        }
        // The extra place is for an error.
        let (queue, filled) = bounded(buffers + 1);
        let counters = Arc::new(RxCounters {
            reports_overflows: reception.reports_overflows.into(),
            ..RxCounters::default()
        });
        let stop = Arc::<AtomicBool>::default();
        let packer = Packer {
            chunk_samples,
            free: spares,
            filled: queue,
            counters: counters.clone(),
            current: Chunk::default(),
            dropping: false,
        };
        let timeline = Timeline::new(reception.timestamp_rate, transfer_samples);
        let reader = Reader {
            stream,
            transfer_samples,
            timeline,
            repeats: Repeats::default(),
            packer,
            stop: stop.clone(),
        };
        Ok(Self {
            sample_rate: reception.sample_rate,
            idle_reader: Some(reader),
            filled,
            free,
            counters,
            stop,
            stall: reception.stall,
            waited: Duration::ZERO,
            backlog: Backlog::default(),
        })
    }

    /// The counts of losses, which stay readable while another thread owns the source.
    pub fn counters(&self) -> Arc<RxCounters> {
        self.counters.clone()
    }

    fn start(&mut self) -> Result<()> {
        if let Some(mut reader) = self.idle_reader.take() {
            reader.stream.activate().map_err(|fault| fault.during("start receiving"))?;
            std::thread::Builder::new()
                .name("radio reader".into())
                .spawn(move || reader.run())
                .map_err(|cause| Error::Run(format!("cannot start the radio's thread: {cause}")))?;
        }
        Ok(())
    }
}

impl SampleSource for RadioSource {
    fn sample_rate(&self) -> f64 {
        self.sample_rate
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        self.start()?;
        chunk.gap = None;
        chunk.samples.clear();
        match self.filled.recv_timeout(WAIT) {
            Ok(next) => {
                self.waited = Duration::ZERO;
                self.free.try_send(std::mem::replace(chunk, next?).samples).ok();
                let buffers = self.free.capacity().unwrap_or(1);
                chunk.is_late = self.backlog.is_high(self.filled.len() as f64 / buffers as f64);
                Ok(true)
            }
            // The watchdog is on this side so that it also catches a driver that never returns.
            Err(RecvTimeoutError::Timeout) if self.waited >= self.stall => Err(Error::Radio(format!(
                "no samples for {} s; it has stalled or was unplugged",
                self.stall.as_secs_f64()
            ))),
            Err(RecvTimeoutError::Timeout) => {
                self.waited += WAIT;
                Ok(true)
            }
            Err(RecvTimeoutError::Disconnected) => Ok(false),
        }
    }

    fn close(&mut self) -> Result<()> {
        self.idle_reader = None;
        if !self.stop.swap(true, Relaxed) {
            // The reader lets go of the queue after the stream. One that hangs is left behind.
            let deadline = Instant::now() + self.stall;
            while self.filled.recv_deadline(deadline).is_ok() {}
        }
        Ok(())
    }
}

impl Drop for RadioSource {
    fn drop(&mut self) {
        self.close().ok();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::radio::driver::{Fault, Outcome};
    use crate::stream::Gap;

    const RATE: f64 = 1e5;
    const CHUNK: usize = SHORTEST_CHUNK_SAMPLES;

    /// Plays a script of reads, each given as the number of its first sample, or a fault's code.
    /// A sample's value is its number. The flag gives it timestamps.
    struct Scripted(Receiver<std::result::Result<i64, i32>>, Sender<()>, bool);

    impl RxStream for Scripted {
        fn mtu(&mut self) -> Outcome<usize> {
            Ok(CHUNK / 2)
        }

        fn activate(&mut self) -> Outcome<()> {
            Ok(())
        }

        fn read(&mut self, samples: &mut [Complex32], _: Duration) -> Outcome<(usize, i64)> {
            self.1.send(()).ok();
            let step = self.0.recv().unwrap_or(Err(-2));
            let first = step.map_err(|code| Fault { code, message: String::new() })?;
            for (sample, number) in samples.iter_mut().zip(first..) {
                *sample = Complex32::from(number as f32);
            }
            Ok((samples.len(), if self.2 { first * (1e9 / RATE) as i64 } else { 0 }))
        }
    }

    struct Rig {
        source: RadioSource,
        script: Option<Sender<std::result::Result<i64, i32>>>,
        reading: Receiver<()>,
    }

    impl Rig {
        fn new(timestamps: bool, buffers: usize) -> Self {
            let (script, steps) = bounded(1);
            let (asks, reading) = bounded(1);
            let reception = Reception {
                sample_rate: RATE,
                timestamp_rate: RATE,
                reports_overflows: false,
                queue_seconds: (buffers * CHUNK - 1) as f64 / RATE,
                stall: Duration::from_secs(60),
            };
            let mut source =
                RadioSource::new(Box::new(Scripted(steps, asks, timestamps)), &reception).unwrap();
            source.start().unwrap();
            reading.recv().unwrap();
            Self { source, script: Some(script), reading }
        }

        /// Returns once the reader has dealt with every step.
        fn play(&self, steps: impl IntoIterator<Item = std::result::Result<i64, i32>>) {
            for step in steps {
                self.script.as_ref().unwrap().send(step).unwrap();
                self.reading.recv().unwrap();
            }
        }

        /// The next chunk's gap, first sample and length.
        fn next(&mut self) -> Result<(Option<Option<u64>>, i64, usize)> {
            let mut chunk = Chunk::default();
            while chunk.samples.is_empty() {
                assert!(self.source.read(&mut chunk)?);
            }
            let gap = chunk.gap.map(|Gap { lost_samples }| lost_samples);
            Ok((gap, chunk.samples[0].re as i64, chunk.samples.len()))
        }

        /// Fails the stream, and returns overflows, jumps, drops and lost samples.
        fn unplug(mut self) -> [u64; 4] {
            self.script = None;
            assert!(self.next().unwrap_err().to_string().contains("unplugged"));
            let RxCounters { overflows, timestamp_jumps, drops, lost_samples, .. } = &*self.source.counters;
            [overflows, timestamp_jumps, drops, lost_samples].map(|count| count.load(Relaxed))
        }
    }

    #[test]
    fn timestamps_place_and_size_every_loss() {
        let mut rig = Rig::new(true, 8);
        rig.play([Ok(-256), Ok(-128)]);
        rig.play([Ok(0), Err(Fault::OVERFLOW), Ok(1000), Ok(1128), Ok(2000), Ok(50), Err(Fault::TIMEOUT)]);
        assert_eq!(rig.next().unwrap(), (None, -256, 256));
        assert_eq!(rig.next().unwrap(), (None, 0, 128));
        assert_eq!(rig.next().unwrap(), (Some(Some(872)), 1000, 256));
        assert_eq!(rig.next().unwrap(), (Some(Some(744)), 2000, 128));
        assert_eq!(rig.next().unwrap(), (Some(None), 50, 128));
        assert_eq!(rig.unplug(), [1, 2, 0, 872 + 744]);
    }

    #[test]
    fn without_timestamps_an_overflow_is_a_gap_of_unknown_size() {
        let mut rig = Rig::new(false, 8);
        rig.play([Ok(0), Err(Fault::OVERFLOW), Ok(1000), Ok(1128)]);
        assert_eq!(rig.next().unwrap(), (None, 0, 128));
        assert_eq!(rig.next().unwrap(), (Some(None), 1000, 256));
        assert_eq!(rig.source.counters.total_lost_samples(), None);
        assert_eq!(rig.unplug(), [1, 0, 0, 0]);
    }

    #[test]
    fn a_timestamp_that_never_moves_is_ignored() {
        let mut rig = Rig::new(true, 8);
        rig.play([Ok(0), Ok(0)]);
        assert_eq!(rig.next().unwrap(), (None, 0, 256));
        assert!(rig.source.counters.to_json()["overflows"].is_null());
        assert_eq!(rig.unplug(), [0; 4]);
    }

    #[test]
    fn a_full_queue_drops_and_marks_exactly_what_is_missing() {
        let mut rig = Rig::new(true, 2);
        rig.play((0..10).map(|read| Ok(read * 128)));
        assert_eq!(rig.next().unwrap(), (None, 0, 256));
        assert_eq!(rig.next().unwrap(), (None, 256, 256));
        rig.play([Ok(1280), Ok(1408)]);
        assert_eq!(rig.next().unwrap(), (Some(Some(768)), 1280, 256));
        assert_eq!(rig.unplug(), [0, 0, 1, 768]);
    }
}
