//! One burst, carried whole through a transmit driver.

use super::clock::{SECOND_NS, unix_time_ns};
use super::counters::TxCounters;
use super::driver::{self, Fault, TxStream};
use super::habits::UnderflowReports;
use crate::{Error, Result};
use num_complex::Complex32;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

const TIMEOUT: Duration = Duration::from_millis(100);
/// Silence ahead of the signal, while the amplifier and the oscillator settle.
const LEAD_IN_SECONDS: f64 = 0.005;
/// Drivers sleep in a status call even when told not to wait, so it is not made for every write.
const STATUS_INTERVAL_SECONDS: f64 = 0.02;
/// A driver that gives this many events in a row repeats one, and its status is worth nothing.
const STATUS_BURST_LIMIT: usize = 1000;
/// For a profile that does not say.
const ASSUMED_QUEUE_SAMPLES: usize = 1 << 21;
/// Allowed between a burst's first write and its first sample on the air.
const START_DELAY: Duration = Duration::from_millis(100);
/// No driver queues more than this.
const LONGEST_QUEUE_SAMPLES: usize = 1 << 24;

/// When the first sample of the signal leaves.
#[derive(Clone, Copy, Debug)]
pub(super) enum Start {
    Now,
    /// At this Unix time by the computer's clock, give or take the driver's delay.
    HostTimeNs(i64),
    /// At this time by the radio's clock, which counts Unix time.
    RadioTimeNs(i64),
}

/// How a transmit stream is to be written.
pub(super) struct Transmission {
    pub sample_rate: f64,
    pub start: Start,
    pub queue_samples: Option<usize>,
    pub reports_underflows: UnderflowReports,
    pub whole_transfers: bool,
    pub acknowledges_bursts: bool,
    pub stall: Duration,
    /// Once set, a start that is still in the future is given up.
    pub stop: Arc<AtomicBool>,
}

pub(super) struct BurstWriter {
    stream: Box<dyn TxStream>,
    plan: Transmission,
    pub counters: Arc<TxCounters>,
    /// One transfer of zeros.
    silence: Vec<Complex32>,
    /// What waits for its transfer to fill, if the driver is given only whole ones.
    part_transfer: Vec<Complex32>,
    started: bool,
    failed: bool,
    /// The time that the next write has to carry.
    at_ns: Option<i64>,
    written: usize,
    written_at_last_status: usize,
    /// When all that was written will have left, if the radio sends without pause.
    drained_at: Instant,
}

impl BurstWriter {
    pub fn new(mut stream: Box<dyn TxStream>, plan: Transmission) -> Result<Self> {
        let silence = vec![Complex32::ZERO; driver::transfer_samples(stream.mtu()?)];
        let counters = Arc::new(TxCounters::new(plan.reports_underflows));
        Ok(Self {
            stream,
            plan,
            counters,
            silence,
            part_transfer: Vec::new(),
            started: false,
            failed: false,
            at_ns: None,
            written: 0,
            written_at_last_status: 0,
            drained_at: Instant::now(),
        })
    }

    pub fn write(&mut self, samples: &[Complex32]) -> Result<()> {
        self.write_signal(samples).inspect_err(|_| self.failed = true)
    }

    pub fn stop_flag(&self) -> Arc<AtomicBool> {
        self.plan.stop.clone()
    }

    /// The most that the driver holds unsent.
    pub fn queue_seconds(&self) -> f64 {
        self.queue_samples() as f64 / self.plan.sample_rate
    }

    fn queue_samples(&self) -> usize {
        self.plan.queue_samples.unwrap_or(ASSUMED_QUEUE_SAMPLES)
    }

    fn duration_of(&self, samples: usize) -> Duration {
        Duration::from_secs_f64(samples as f64 / self.plan.sample_rate)
    }

    pub fn is_sending(&self) -> bool {
        self.started
    }

    /// A radio that has failed cannot be drained, and its error has been reported.
    pub fn has_failed(&self) -> bool {
        self.failed
    }

    fn write_signal(&mut self, samples: &[Complex32]) -> Result<()> {
        if !self.started {
            self.begin()?;
        }
        self.submit(samples, false)?;
        if (self.written - self.written_at_last_status) as f64
            > STATUS_INTERVAL_SECONDS * self.plan.sample_rate
        {
            self.count_underflows()?;
        }
        Ok(())
    }

    /// Returns once the last sample has left the radio.
    pub fn finish(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.started) {
            return Ok(());
        }
        // Stopping discards the driver's queue, and a HackRF never sends a part-filled transfer.
        // Silence as long as the queue pushes the signal out, however slow the computer is.
        self.count_underflows()?;
        let transfer = self.silence.len();
        let signal_end = self.written + self.part_transfer.len();
        let signal_ends_at = self.drained_at + self.duration_of(transfer) + START_DELAY;
        let end = (signal_end + self.queue_samples() + 1).next_multiple_of(transfer);
        self.write_silence(end - signal_end, true)?;
        if self.plan.acknowledges_bursts {
            return self.await_acknowledgement();
        }
        if self.plan.queue_samples.is_none() {
            // The queue may be longer than was assumed, but it empties at the sample rate.
            let left = signal_ends_at.saturating_duration_since(Instant::now());
            std::thread::sleep(left.min(self.duration_of(LONGEST_QUEUE_SAMPLES)));
        }
        Ok(())
    }

    fn begin(&mut self) -> Result<()> {
        let lead_in =
            ((LEAD_IN_SECONDS * self.plan.sample_rate) as usize + 1).next_multiple_of(self.silence.len());
        let lead_in_ns = (lead_in as f64 / self.plan.sample_rate * SECOND_NS as f64).round() as i64;
        match self.plan.start {
            Start::Now => {}
            Start::RadioTimeNs(start_ns) => self.at_ns = Some(start_ns - lead_in_ns),
            Start::HostTimeNs(start_ns) => {
                while let Ok(left_ns @ 1..) = u64::try_from(start_ns - lead_in_ns - unix_time_ns()) {
                    self.check_not_stopped()?;
                    std::thread::sleep(TIMEOUT.min(Duration::from_nanos(left_ns)));
                }
            }
        }
        self.stream.activate().map_err(|fault| fault.during("start transmitting"))?;
        self.started = true;
        self.write_silence(lead_in, false)?;
        // A HackRF reports the idle time before the first transfer as an underflow.
        self.take_underflows().map(drop)
    }

    fn write_silence(&mut self, mut count: usize, ends_burst: bool) -> Result<()> {
        let silence = self.silence.clone();
        while count > 0 {
            let piece = count.min(silence.len());
            count -= piece;
            self.submit(&silence[..piece], ends_burst && count == 0)?;
        }
        Ok(())
    }

    fn submit(&mut self, samples: &[Complex32], ends_burst: bool) -> Result<()> {
        if !self.plan.whole_transfers {
            return self.write_all(samples, ends_burst);
        }
        let mut waiting = std::mem::take(&mut self.part_transfer);
        waiting.extend(samples);
        let transfers = waiting.len() / self.silence.len();
        for (index, transfer) in waiting.chunks_exact(self.silence.len()).enumerate() {
            self.write_all(transfer, ends_burst && index + 1 == transfers)?;
        }
        waiting.drain(..transfers * self.silence.len());
        self.part_transfer = waiting;
        Ok(())
    }

    fn write_all(&mut self, mut samples: &[Complex32], ends_burst: bool) -> Result<()> {
        let mut watchdog = Watchdog::new();
        while !samples.is_empty() {
            match self.stream.write(samples, self.at_ns, ends_burst, TIMEOUT) {
                Ok(0) | Err(Fault { code: Fault::TIMEOUT, .. }) => self.keep_waiting(&mut watchdog)?,
                Ok(count)
                    if count > samples.len() || (self.plan.whole_transfers && count < samples.len()) =>
                {
                    let message =
                        format!("the driver answered {count} to a write of {} samples", samples.len());
                    return Err(failure(&Fault { code: 0, message }));
                }
                Ok(count) => {
                    self.drained_at = self.drained_at.max(Instant::now()) + self.duration_of(count);
                    samples = &samples[count..];
                    self.written += count;
                    self.at_ns = None;
                    watchdog = Watchdog::new();
                }
                // Some drivers report it here, and take the samples at the next try.
                Err(Fault { code: Fault::UNDERFLOW, .. }) => {
                    self.counters.underflows.fetch_add(1, Relaxed);
                    self.keep_waiting(&mut watchdog)?;
                }
                Err(fault) => return Err(failure(&fault)),
            }
        }
        Ok(())
    }

    /// A radio that waits for its start takes no samples, and has not stalled.
    fn keep_waiting(&self, watchdog: &mut Watchdog) -> Result<()> {
        if matches!(self.plan.start, Start::RadioTimeNs(start_ns) if unix_time_ns() < start_ns) {
            return self.check_not_stopped();
        }
        if watchdog.waited() <= self.plan.stall {
            return Ok(());
        }
        let seconds = self.plan.stall.as_secs_f64();
        Err(Error::Radio(format!("nothing was sent for {seconds} s; it has stalled or was unplugged")))
    }

    fn check_not_stopped(&self) -> Result<()> {
        match self.plan.stop.load(Relaxed) {
            true => Err(Error::Radio("stopped before the start time; nothing was sent".into())),
            false => Ok(()),
        }
    }

    fn count_underflows(&mut self) -> Result<()> {
        let underflows = self.take_underflows()?;
        self.counters.underflows.fetch_add(underflows, Relaxed);
        Ok(())
    }

    fn take_underflows(&mut self) -> Result<u64> {
        self.written_at_last_status = self.written;
        if self.counters.reports() == UnderflowReports::None {
            return Ok(0);
        }
        let mut underflows = 0;
        for _ in 0..STATUS_BURST_LIMIT {
            match self.next_event(Duration::ZERO)? {
                Event::None => return Ok(underflows),
                Event::Underflow => underflows += 1,
                Event::BurstEnded | Event::Other => {}
            }
        }
        self.counters.misses_all_underflows.store(true, Relaxed);
        Ok(0)
    }

    fn await_acknowledgement(&mut self) -> Result<()> {
        let mut watchdog = Watchdog::new();
        loop {
            match self.next_event(TIMEOUT)? {
                Event::BurstEnded => return Ok(()),
                Event::Underflow => drop(self.counters.underflows.fetch_add(1, Relaxed)),
                Event::None | Event::Other => {}
            }
            self.keep_waiting(&mut watchdog)?;
        }
    }

    fn next_event(&mut self, timeout: Duration) -> Result<Event> {
        let timed = matches!(self.plan.start, Start::RadioTimeNs(_));
        match self.stream.status(timeout) {
            Ok(true) => Ok(Event::BurstEnded),
            Ok(false) => Ok(Event::Other),
            Err(fault) => match fault.code {
                Fault::TIMEOUT => Ok(Event::None),
                Fault::NOT_SUPPORTED => {
                    self.counters.misses_all_underflows.store(true, Relaxed);
                    Ok(Event::None)
                }
                Fault::UNDERFLOW | Fault::CORRUPTION => Ok(Event::Underflow),
                // A LimeSDR calls any dropped packet late, and a full queue an overflow.
                Fault::LATE if !timed => Ok(Event::Underflow),
                Fault::OVERFLOW => Ok(Event::Other),
                _ => Err(failure(&fault)),
            },
        }
    }
}

/// Adds up fruitless calls, each with at most its timeout, so that time spent suspended is no stall.
struct Watchdog {
    last_call: Instant,
    total: Duration,
}

impl Watchdog {
    fn new() -> Self {
        Self { last_call: Instant::now(), total: Duration::ZERO }
    }

    fn waited(&mut self) -> Duration {
        self.total += std::mem::replace(&mut self.last_call, Instant::now()).elapsed().min(TIMEOUT);
        self.total
    }
}

enum Event {
    None,
    Underflow,
    BurstEnded,
    Other,
}

fn failure(fault: &Fault) -> Error {
    Error::Radio(match fault.code {
        Fault::LATE => "the samples reached the radio after their start time; choose a later one".into(),
        _ => format!("transmitting failed ({fault}); was it unplugged?"),
    })
}
