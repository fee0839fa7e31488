//! `tutti rx`.

use super::args::{self, Overrides, ReceiverArgs};
use super::capture::Capture;
use super::console::Console;
use super::radio_args::{self, Band, Port, RadioArgs};
use super::receive::{Observer, Run};
use super::results::check_writable;
use super::rx_outputs::{Annotations, Failures, UserFiles};
use super::web::{Paced, Page, WebArgs};
use crate::diagnosis::{Examiner, Probe, Probed, Reading, Supply, Watch, any_accepted};
use crate::flowgraph::Source;
use crate::radio::{Radio, RxCounters, Tuning};
use crate::recording::{Annotator, Format, Info, ReadOptions, Reader, WriteOptions, Writer};
use crate::report::web::Feed;
use crate::report::{Delivery, FailedBursts};
use crate::settings::with_si_prefix;
use crate::stream::SampleSource;
use crate::waveform::Input;
use crate::{Error, Flowgraph, Result};
use clap::Args;
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use tracing::subscriber::NoSubscriber;

/// In place of a flowgraph's name.
const AUTO: &str = "auto";
/// For the live view, a shorter recording is slowed down to last this long.
const MIN_VIEW_SECONDS: f64 = 5.0;
const STOP_POLL: Duration = Duration::from_millis(50);

/// Decode a radio, a recording or a pipe
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti rx ofdma air.sigmf-meta --out-dir got
  tutti rx auto unknown.wav --web
  tutti rx ofdma capture.bin --format cs16 --rate 20M --offset -2.5M
  tutti rx ofdma --radio hackrf --freq 2.45G --gain 32 --record air.sigmf-meta
  tutti tx ofdma --out - | tutti rx ofdma - --json")]
pub struct Rx {
    /// A preset's name, a flowgraph file, or auto to find the preset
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
    /// Save bursts that do not decode, up to 100, as recordings in DIR
    #[arg(long, value_name = "DIR")]
    save_failed: Option<PathBuf>,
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
    /// Do not look for a mirrored or off-centre signal; take the input as the flags describe it
    #[arg(long)]
    no_probe: bool,
    /// Add each decoded packet to the SigMF metadata as an annotation
    #[arg(long, conflicts_with = "radio", help_heading = "Recording")]
    annotate: bool,
    /// The signal's own frequency, in a recording whose centre is known
    #[arg(long, value_name = "HZ", value_parser = args::positive, help_heading = "Recording")]
    #[arg(conflicts_with_all = ["radio", "offset"])]
    signal_freq: Option<f64>,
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
    #[command(flatten)]
    view: WebArgs,
}

/// An open radio or recording.
struct Opened {
    samples: Box<dyn SampleSource>,
    /// As the flags and the source describe it.
    reading: Reading,
    supply: Supply,
    /// Of the centre.
    frequency_hz: Option<f64>,
    total_samples: Option<u64>,
    description: String,
    radio: Option<(Tuning, Arc<RxCounters>)>,
}

impl Rx {
    pub fn run(self, console: &Console) -> Result<()> {
        // Whatever can be refused is refused before any file is touched.
        let flowgraphs = self.flowgraphs()?;
        self.check_record()?;
        let opened = self.open(&flowgraphs[0])?;
        let readings = self.readings(&opened.reading, flowgraphs)?;
        let annotator = self.file.as_deref().filter(|_| self.annotate).map(Annotator::open).transpose()?;
        let folders = [
            self.out_dir.as_deref().map(Delivery::folder),
            self.save_failed.as_deref().map(FailedBursts::folder),
        ];
        folders.iter().flatten().try_for_each(|folder| folder.check(self.force))?;
        let server = self.view.serve(None, console)?;

        let Opened { samples, supply, frequency_hz, total_samples, description, radio, .. } = opened;
        let (probe, mut probed) = (self.probe(readings, supply), Probed::new(samples));
        let found = self.look_ahead(&probe, &mut probed, console)?;
        let reading = found.as_ref().unwrap_or(&probe.readings[0]);
        probed.sample_rate = reading.input.sample_rate;
        let (flowgraph, Input { sample_rate, offset_hz, swapped }) = (&reading.flowgraph, reading.input);
        let examiner = Examiner::new(reading.clone(), supply, !self.no_probe && !swapped);
        let options = WriteOptions {
            format: None,
            sample_rate,
            frequency_hz,
            description: format!("tutti rx {} from {description}", flowgraph.name),
            overwrite: self.force,
        };
        let recording = self.record.as_deref().map(|path| Writer::create(path, &options)).transpose()?;
        let mut observers = self.folders(flowgraph, &options, examiner.watch(), console)?;
        if let Some(annotator) = annotator {
            let total_samples = total_samples.unwrap_or(u64::MAX);
            observers.push(Box::new(Annotations { annotator, reading, total_samples }));
        }
        let mut samples: Box<dyn SampleSource> =
            Box::new(Capture::new(Box::new(probed), self.seconds, recording));
        if let Some(server) = &server {
            let feed = Feed::new(flowgraph, &description, Value::Null, None);
            observers.push(Box::new(Page { server, feed, watch: examiner.watch().clone() }));
            if let Some(total) = total_samples {
                samples = Box::new(Paced::new(samples, sample_rate.min(total as f64 / MIN_VIEW_SECONDS)));
            }
        }

        match &radio {
            Some((tuning, _)) => radio_args::announce(tuning, console)?,
            None => tracing::info!("{description}"),
        }
        probe.announce(found.as_ref());
        let source = Source { offset_hz, swapped, ..Source::centred(samples) };
        let (workers, endless) = (self.receiver.workers(), radio.is_some() && self.seconds.is_none());
        let outcome = Run { examiner, workers, source, endless, sent: None, observers }.until_end(console);
        if outcome.is_ok() && server.is_some() && supply == Supply::File {
            linger(console);
        }
        outcome.and(radio.map_or(Ok(()), |(_, counters)| radio_args::report_reception(&counters, console)))
    }

    /// The one that is named, or with `auto` all that could be meant.
    fn flowgraphs(&self) -> Result<Vec<Flowgraph>> {
        if self.flowgraph != AUTO {
            let flowgraph = self.overrides.load(&self.flowgraph)?;
            flowgraph.frame_sync(flowgraph.design(&self.receiver.name)?, None)?;
            return Ok(vec![flowgraph]);
        }
        if self.file.is_none() || self.no_probe {
            return Err(Error::setting(
                AUTO,
                "probes a recording or a pipe; with --radio or --no-probe, name a preset",
            ));
        }
        Reading::working_presets(&self.overrides.assignments, &self.receiver.name)
    }

    /// A named flowgraph must fit the source. With `auto`, one that is too wide is scaled to it.
    fn readings(&self, given: &Reading, flowgraphs: Vec<Flowgraph>) -> Result<Vec<Reading>> {
        let fit = |flowgraph| {
            let reading = given.for_flowgraph(flowgraph);
            let Err(misfit) = reading.flowgraph.front_end(reading.input) else { return Ok(reading) };
            let scaled = reading.at_link_rate(reading.input.sample_rate).filter(|_| self.flowgraph == AUTO);
            scaled.filter(|scaled| scaled.flowgraph.front_end(scaled.input).is_ok()).ok_or(misfit)
        };
        any_accepted(flowgraphs.into_iter().map(fit))
    }

    fn probe(&self, readings: Vec<Reading>, supply: Supply) -> Probe {
        Probe {
            max_samples: self
                .seconds
                .map_or(u64::MAX, |seconds| (seconds * readings[0].input.sample_rate) as u64),
            auto: self.flowgraph == AUTO,
            may_shift: self.band.offset == 0.0 && self.signal_freq.is_none(),
            readings,
            supply,
        }
    }

    /// The reading under which the start of a recording or a pipe gives packets.
    fn look_ahead(&self, probe: &Probe, input: &mut Probed, console: &Console) -> Result<Option<Reading>> {
        let stop_requested = || console.stop_requested();
        Ok(match probe.supply {
            Supply::Pipe if !self.no_probe => probe.run(input, &stop_requested),
            Supply::File if !self.no_probe => {
                // The first reader has already warned of any damage.
                let open_again = || self.open(&probe.readings[0].flowgraph);
                let again = tracing::subscriber::with_default(NoSubscriber::new(), open_again)?;
                probe.run(&mut Probed::new(again.samples), &stop_requested)
            }
            _ => None,
        })
    }

    /// Starts `--out-dir` and `--save-failed`.
    fn folders<'a>(
        &self,
        flowgraph: &Flowgraph,
        options: &WriteOptions,
        watch: &Watch,
        console: &'a Console,
    ) -> Result<Vec<Box<dyn Observer + 'a>>> {
        let mut observers: Vec<Box<dyn Observer>> = Vec::new();
        if let Some(folder) = &self.out_dir {
            let payload_bytes = flowgraph.layout().codec.payload_bytes();
            let delivery = Delivery::create(folder, flowgraph.users(), payload_bytes, self.force)?;
            observers.push(Box::new(UserFiles { delivery, console }));
        }
        if let Some(folder) = &self.save_failed {
            let bursts = FailedBursts::create(folder, flowgraph, options.clone())?;
            observers.push(Box::new(Failures { bursts, watch: watch.clone() }));
        }
        Ok(observers)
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
        let reading = |sample_rate, offset_hz| {
            Reading::new(
                flowgraph.clone(),
                &self.receiver.name,
                Input { sample_rate, offset_hz, swapped: self.swap_iq },
            )
        };
        if let Some(profile) = self.radio.profile(&self.band)? {
            let request = self.radio.request(&self.band, &self.port, flowgraph)?;
            let (source, tuning) = Radio::open(profile)?.source(&request)?;
            return Ok(Opened {
                reading: reading(source.sample_rate(), self.band.offset),
                supply: Supply::Radio { signal_hz: request.frequency_hz },
                frequency_hz: Some(tuning.frequency_hz),
                total_samples: None,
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
        let info = reader.info();
        let mut reading = reading(info.sample_rate, self.offset_in(info)?);
        (reading.rate_origin, reading.format) = (info.sample_rate_origin, Some(info.format));
        Ok(Opened {
            reading,
            supply: if info.total_samples.is_some() { Supply::File } else { Supply::Pipe },
            frequency_hz: info.frequency_hz,
            total_samples: info.total_samples,
            description: format!("{}: {info}", file.display()),
            radio: None,
            samples: Box::new(reader),
        })
    }

    fn offset_in(&self, info: &Info) -> Result<f64> {
        let Some(signal_hz) = self.signal_freq else { return Ok(self.band.offset) };
        let problem = match info.frequency_hz {
            Some(centre_hz) if (signal_hz - centre_hz).abs() <= info.sample_rate / 2.0 => {
                return Ok(signal_hz - centre_hz);
            }
            Some(centre_hz) => {
                let [low, high] =
                    [-0.5, 0.5].map(|side| with_si_prefix(centre_hz + side * info.sample_rate, "Hz"));
                format!(
                    "{} lies outside the recording, which spans {low} to {high}",
                    with_si_prefix(signal_hz, "Hz")
                )
            }
            None => "nothing tells the recording's centre; give that with --freq, or use --offset".into(),
        };
        Err(Error::setting("--signal-freq", problem))
    }
}

/// Keeps the page up after a recording's end.
fn linger(console: &Console) {
    if !console.stop_requested() {
        tracing::info!("the live view stays up until Ctrl-C");
    }
    while !console.stop_requested() {
        std::thread::sleep(STOP_POLL);
    }
}
