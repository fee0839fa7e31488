//! Transmitting and receiving together, on one radio or on two.

use super::broadcast::{self, Broadcast};
use super::counters::{RxCounters, TxCounters};
use super::device::Radio;
use super::profile::Profile;
use super::sink::RadioSink;
use super::source::RadioSource;
use super::tuning::{Request, Tuning};
use crate::stream::{Chunk, SampleSource};
use crate::{Error, Result};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Instant;

/// Reception goes on this long after the transmitter has drained, for the delays in both radios.
const TAIL_SECONDS: f64 = 0.1;

/// Both directions, tuned and not yet started.
pub struct Duplex {
    source: RadioSource,
    sink: RadioSink,
    offset_hz: f64,
    signal_rate: f64,
    tunings: [Tuning; 2],
}

/// What both directions have lost.
pub struct Losses {
    pub rx: Arc<RxCounters>,
    pub tx: Arc<TxCounters>,
}

impl Duplex {
    /// Without `tx_profile`, the receiving radio transmits too.
    pub fn open(
        rx_profile: Profile,
        rx_request: &Request,
        tx_profile: Option<Profile>,
        tx_request: &Request,
    ) -> Result<Self> {
        let receiver = Radio::open(rx_profile)?;
        let second = tx_profile.map(Radio::open).transpose()?;
        let transmitter = second.as_ref().unwrap_or(&receiver);
        if transmitter.is_same_device(&receiver) && !transmitter.is_full_duplex()? {
            return Err(Error::Radio(
                "it cannot transmit while it receives; name a second one with --tx-radio, and tell two \
                 of a kind apart by ,serial=..."
                    .into(),
            ));
        }
        let (sink, tx_tuning) = transmitter.sink(tx_request, None)?;
        let (source, rx_tuning) = receiver.source(rx_request)?;
        Ok(Self {
            source,
            sink,
            offset_hz: 0.0 - rx_request.lo_offset_hz,
            signal_rate: tx_request.signal_rate,
            tunings: [tx_tuning, rx_tuning],
        })
    }

    /// The transmitter's, then the receiver's.
    pub fn tunings(&self) -> &[Tuning] {
        &self.tunings
    }

    /// Where the signal's centre lies in the received band.
    pub fn offset_hz(&self) -> f64 {
        self.offset_hz
    }

    pub fn losses(&self) -> Losses {
        Losses { rx: self.source.counters(), tx: self.sink.counters() }
    }

    /// What the receiving radio hears from just before `broadcast` until just after it.
    pub fn listen_to(self, broadcast: Broadcast) -> Box<dyn SampleSource> {
        let Self { source, sink, signal_rate, .. } = self;
        let stop = sink.stop_flag();
        let phase = Phase::Waiting(broadcast, Box::new(sink));
        Box::new(Echo { source, phase, stop, signal_rate, heard_samples: 0 })
    }
}

enum Phase {
    /// For the first samples, which show that the receiver is running.
    Waiting(Broadcast, Box<RadioSink>),
    Sending {
        thread: JoinHandle<Result<u64>>,
        since: Instant,
        since_sample: u64,
    },
    Draining {
        until_sample: u64,
    },
}

struct Echo {
    source: RadioSource,
    phase: Phase,
    stop: Arc<AtomicBool>,
    signal_rate: f64,
    /// With those that were lost.
    heard_samples: u64,
}

impl Echo {
    fn take_phase(&mut self) -> Phase {
        std::mem::replace(&mut self.phase, Phase::Draining { until_sample: 0 })
    }
}

impl SampleSource for Echo {
    fn sample_rate(&self) -> f64 {
        self.source.sample_rate()
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        self.phase = match self.take_phase() {
            Phase::Waiting(broadcast, sink) if self.heard_samples > 0 => {
                let thread = broadcast.start(*sink)?;
                Phase::Sending { thread, since: Instant::now(), since_sample: self.heard_samples }
            }
            Phase::Sending { thread, since, since_sample } if thread.is_finished() => {
                let signal_seconds = broadcast::finish(thread)? as f64 / self.signal_rate;
                // Counted in samples, since the receiver may be behind the radio.
                let seconds = since.elapsed().as_secs_f64().max(signal_seconds) + TAIL_SECONDS;
                Phase::Draining { until_sample: since_sample + (seconds * self.sample_rate()) as u64 }
            }
            Phase::Draining { until_sample } if self.heard_samples >= until_sample => {
                *chunk = Chunk::default();
                return Ok(false);
            }
            unchanged => unchanged,
        };
        let more = self.source.read(chunk)?;
        self.heard_samples +=
            chunk.samples.len() as u64 + chunk.gap.and_then(|gap| gap.lost_samples).unwrap_or(0);
        Ok(more)
    }

    fn close(&mut self) -> Result<()> {
        self.stop.store(true, Relaxed);
        let closed = self.source.close();
        match self.take_phase() {
            Phase::Sending { thread, .. } => broadcast::finish(thread).and(closed),
            _ => closed,
        }
    }
}
