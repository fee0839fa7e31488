//! `tutti rx`.

use super::args::{self, Overrides, ReceiverArgs};
use super::capture::Capture;
use super::console::Console;
use super::radio_args::{self, Band, Port, RadioArgs};
use super::receive::{Observer, Run};
use super::results::check_writable;
use crate::flowgraph::Source;
use crate::radio::{Radio, RxCounters, Tuning};
use crate::recording::{Format, ReadOptions, Reader, WriteOptions, Writer};
use crate::report::{Delivery, Missing, json};
use crate::stream::SampleSource;
use crate::waveform::{Frame, Input};
use crate::{Error, Flowgraph, Result};
use clap::Args;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Decode a radio, a recording or a pipe
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti rx ofdma air.sigmf-meta --out-dir got
  tutti rx ofdma capture.bin --format cs16 --rate 20M --offset -2.5M
  tutti rx ofdma --radio hackrf --freq 2.45G --gain 32 --record air.sigmf-meta
  tutti tx ofdma --out - | tutti rx ofdma - --json")]
pub struct Rx {
    /// A preset's name or a flowgraph file
    flowgraph: String,
    /// The recording, or - for standard input
    #[arg(required_unless_present = "radio", conflicts_with_all = ["RadioArgs", "Port"])]
    file: Option<PathBuf>,
    /// Write what user K sent to DIR/user-K.bin
    #[arg(long, value_name = "DIR")]
    out_dir: Option<PathBuf>,
    /// Also save the samples; FILE.sigmf-meta keeps the gaps too
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Stop after this much signal [default: at its end, or on Ctrl-C]
    #[arg(long, value_name = "S", value_parser = args::positive)]
    seconds: Option<f64>,
    /// Overwrite existing files
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    receiver: ReceiverArgs,
    /// Taken for symmetry with the other commands: a receiver draws no random numbers
    #[arg(long = "seed", value_name = "N", hide = true)]
    _seed: Option<u64>,
    /// I and Q are swapped, so that the spectrum is mirrored
    #[arg(long)]
    swap_iq: bool,
    /// The samples' type: cf32, cf64, cs16, cs8, cu8 or a SigMF datatype
    #[arg(long, value_name = "F", conflicts_with = "radio", help_heading = "Recording")]
    format: Option<Format>,
    /// Which channel of several to read, from 0
    #[arg(long, value_name = "N", conflicts_with = "radio", help_heading = "Recording")]
    channel: Option<usize>,
    /// Which recording of a SigMF archive to read
    #[arg(long, value_name = "NAME", conflicts_with = "radio", help_heading = "Recording")]
    recording: Option<String>,
    #[command(flatten)]
    band: Band,
    #[command(flatten)]
    radio: RadioArgs,
    #[command(flatten)]
    port: Port,
}

/// An open radio or recording.
struct Opened {
    samples: Box<dyn SampleSource>,
    /// Of the centre.
    frequency_hz: Option<f64>,
    description: String,
    radio: Option<(Tuning, Arc<RxCounters>)>,
}

impl Rx {
    pub fn run(self, console: &Console) -> Result<()> {
        let flowgraph = self.overrides.load(&self.flowgraph)?;
        // Whatever can be refused is refused before any file is touched.
        flowgraph.frame_sync(flowgraph.design(&self.receiver.name)?, None)?;
        self.check_record()?;
        let Opened { samples, frequency_hz, description, radio } = self.open(&flowgraph)?;
        let (sample_rate, offset_hz) = (samples.sample_rate(), self.band.offset);
        flowgraph.front_end(Input { offset_hz, ..Input::centred(sample_rate) })?;

        let mut observers: Vec<Box<dyn Observer>> = Vec::new();
        if let Some(folder) = &self.out_dir {
            let delivery = Delivery::create(
                folder,
                flowgraph.users(),
                flowgraph.layout().codec.payload_bytes(),
                self.force,
            )?;
            observers.push(Box::new(UserFiles { delivery, console }));
        }
        let options = WriteOptions {
            format: None,
            sample_rate,
            frequency_hz,
            description: format!("tutti rx {} from {description}", flowgraph.name),
            overwrite: self.force,
        };
        let recording = self.record.as_deref().map(|path| Writer::create(path, &options)).transpose()?;
        let samples = Box::new(Capture::new(samples, self.seconds, recording));
        let source = Source { offset_hz, swapped: self.swap_iq, ..Source::centred(samples) };

        match &radio {
            Some((tuning, _)) => radio_args::announce(tuning, console)?,
            None => tracing::info!("{description}"),
        }
        let endless = radio.is_some() && self.seconds.is_none();
        let outcome =
            Run { flowgraph: &flowgraph, receiver: &self.receiver, source, endless, sent: None, observers }
                .until_end(console);
        outcome.and(radio.map_or(Ok(()), |(_, counters)| radio_args::report_reception(&counters, console)))
    }

    fn check_record(&self) -> Result<()> {
        match &self.record {
            Some(path) if path == Path::new("-") => {
                Err(Error::setting("--record", "standard output carries the results; name a file or a pipe"))
            }
            Some(path) => check_writable(path, self.force, "--force overwrites it"),
            None => Ok(()),
        }
    }

    fn open(&self, flowgraph: &Flowgraph) -> Result<Opened> {
        if let Some(profile) = self.radio.profile(&self.band)? {
            let request = self.radio.request(&self.band, &self.port, flowgraph)?;
            let (source, tuning) = Radio::open(profile)?.source(&request)?;
            return Ok(Opened {
                frequency_hz: Some(tuning.frequency_hz),
                description: tuning.to_string(),
                radio: Some((tuning, source.counters())),
                samples: Box::new(source),
            });
        }
        let file =
            self.file.as_deref().ok_or_else(|| Error::setting("FILE", "give a recording, or --radio"))?;
        let options = ReadOptions {
            format: self.format,
            sample_rate: self.band.rate,
            frequency_hz: self.band.freq,
            fallback_sample_rate: flowgraph.sample_rate(),
            channel: self.channel,
            recording: self.recording.clone(),
        };
        let reader = Reader::open(file, &options)?;
        Ok(Opened {
            frequency_hz: reader.info().frequency_hz,
            description: format!("{}: {}", file.display(), reader.info()),
            radio: None,
            samples: Box::new(reader),
        })
    }
}

struct UserFiles<'a> {
    delivery: Delivery,
    console: &'a Console,
}

impl UserFiles<'_> {
    /// Goes to stderr even with `--quiet`: a hole must never pass in silence.
    fn report(&self, missing: Missing) -> Result<()> {
        tracing::error!("{missing}");
        if self.console.json { self.console.print(json::missing(&missing).to_string()) } else { Ok(()) }
    }
}

impl Observer for UserFiles<'_> {
    fn frame(&mut self, frame: &Frame) -> Result<()> {
        self.delivery.write(frame)?.into_iter().try_for_each(|missing| self.report(missing))
    }

    fn close(&mut self) -> Result<()> {
        self.delivery.unfinished().try_for_each(|missing| self.report(missing))
    }
}
