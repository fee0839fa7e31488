//! Transmitting and receiving together, on one radio or on two.

use super::args::ReceiverArgs;
use super::broadcast::{self, Broadcast};
use super::console::Console;
use super::radio_args::{self, Band, Port, RadioArgs};
use crate::flowgraph::Source;
use crate::radio::{Gain, Radio, RadioSink, RadioSource, RxCounters, TxCounters};
use crate::stream::{Chunk, SampleSource};
use crate::{Error, Flowgraph, Result};
use clap::Args;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Instant;

/// Reception goes on this long after the transmitter has drained, for the delays in both radios.
const TAIL_SECONDS: f64 = 0.1;

#[derive(Args)]
#[command(
    mut_arg("freq", |flag| flag.requires("radio")),
    mut_arg("rate", |flag| flag.requires("radio")),
    mut_arg("offset", |flag| flag.requires("radio"))
)]
pub struct DuplexArgs {
    #[command(flatten)]
    band: Band,
    #[command(flatten)]
    radio: RadioArgs,
    /// A second radio that transmits, while that of --radio receives
    #[arg(long, value_name = "R", requires = "radio", help_heading = "Radio")]
    tx_radio: Option<String>,
    /// In dB: a total such as 10, or elements such as VGA=10,AMP=0
    #[arg(long, value_name = "DB", allow_hyphen_values = true, requires = "radio", help_heading = "Radio")]
    tx_gain: Option<Gain>,
    /// The same for receiving [default: the profile's]
    #[arg(long, value_name = "DB", allow_hyphen_values = true, requires = "radio", help_heading = "Radio")]
    rx_gain: Option<Gain>,
    /// The connector that transmits
    #[arg(long, value_name = "NAME", requires = "radio", help_heading = "Radio")]
    tx_antenna: Option<String>,
    /// The connector that receives
    #[arg(long, value_name = "NAME", requires = "radio", help_heading = "Radio")]
    rx_antenna: Option<String>,
}

/// Both directions, tuned and not yet started.
pub struct Duplex {
    source: RadioSource,
    sink: RadioSink,
    offset_hz: f64,
    signal_rate: f64,
    stop: Arc<AtomicBool>,
}

/// What both directions have lost.
pub struct Losses {
    pub rx: Arc<RxCounters>,
    pub tx: Arc<TxCounters>,
}

impl Losses {
    pub fn report(&self, console: &Console) -> Result<()> {
        radio_args::report_transmission(&self.tx, console)?;
        radio_args::report_reception(&self.rx, console)
    }
}

impl DuplexArgs {
    pub fn wants_radio(&self) -> bool {
        self.radio.radio.is_some()
    }

    /// Opens and tunes the radios, if any are asked for.
    pub fn open(
        &self,
        flowgraph: &Flowgraph,
        decoder: &ReceiverArgs,
        console: &Console,
    ) -> Result<Option<Duplex>> {
        let Self { band, radio, .. } = self;
        let Some(profile) = radio.profile(band)? else { return Ok(None) };
        // A receiver that must be told the truth is refused before a radio is touched.
        flowgraph.frame_sync(flowgraph.design(&decoder.name)?, None)?;
        let tx_profile = self.tx_radio.as_deref().map(|name| radio.other_profile(name, band)).transpose()?;
        let port = |gain: &Option<Gain>, antenna: &Option<String>| Port {
            gain: gain.clone(),
            antenna: antenna.clone(),
        };
        let tx_request =
            radio.transmit_request(band, &port(&self.tx_gain, &self.tx_antenna), "--tx-gain", flowgraph)?;
        let rx_request = radio.request(band, &port(&self.rx_gain, &self.rx_antenna), flowgraph)?;

        let (receiver, second) = (Radio::open(profile)?, tx_profile.map(Radio::open).transpose()?);
        let transmitter = second.as_ref().unwrap_or(&receiver);
        if transmitter.is_same_device(&receiver) && !transmitter.is_full_duplex()? {
            return Err(Error::Radio(
                "it cannot transmit while it receives; name a second one with --tx-radio, and tell two \
                 of a kind apart by ,serial=..."
                    .into(),
            ));
        }
        let stop = Arc::<AtomicBool>::default();
        let (sink, tx_tuning) = transmitter.sink(&tx_request, None, stop.clone())?;
        let (source, rx_tuning) = receiver.source(&rx_request)?;
        [tx_tuning, rx_tuning].iter().try_for_each(|tuning| radio_args::announce(tuning, console))?;
        Ok(Some(Duplex { source, sink, offset_hz: band.offset, signal_rate: flowgraph.sample_rate(), stop }))
    }
}

impl Duplex {
    pub fn losses(&self) -> Losses {
        Losses { rx: self.source.counters(), tx: self.sink.counters() }
    }

    /// What the receiving radio hears from just before `broadcast` until just after it.
    pub fn into_source(self, broadcast: Broadcast) -> Source {
        let Self { source, sink, offset_hz, signal_rate, stop } = self;
        let phase = Phase::Waiting(broadcast, Box::new(sink));
        let echo = Echo { source, phase, stop, signal_rate, heard_samples: 0 };
        Source { offset_hz, ..Source::centred(Box::new(echo)) }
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
                let thread = broadcast.start(*sink, self.stop.clone())?;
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
