//! `tutti rx`.

use super::args::{self, Overrides, ReceiverArgs};
use super::console::Console;
use super::control_args::{self, ListenArgs};
use super::dump_args::DumpArgs;
use super::radio_args::{self, Band, Port, RadioArgs};
use super::web::WebArgs;
use crate::diagnosis::Reading;
use crate::flowgraph::{ChannelUse, Usage};
use crate::radio::{Radio, RxCounters, Tuning};
use crate::recording::{Format, ReadOptions};
use crate::session::{Opened, Outputs, Placement, Receiving, Run};
use crate::{Error, Flowgraph, Result};
use clap::Args;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

/// In place of a flowgraph's name.
const AUTO: &str = "auto";
const STOP_POLL: Duration = Duration::from_millis(50);

/// Decode a radio, a recording or a pipe
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti rx ofdma air.sigmf-meta --out-dir got
  tutti rx auto unknown.wav --web
  tutti rx ofdma capture.bin --format cs16 --rate 20M --offset -2.5M
  tutti rx ofdma --radio hackrf --freq 2.45G --gain 32 --record air.sigmf-meta
  tutti rx ofdma --radio usrp --freq 915M --listen 0.0.0.0:7700 --key-file lab.key --out-dir got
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
    /// Exit with status 3 unless a packet came and every transfer that was heard is whole
    #[arg(long)]
    strict: bool,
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
    /// How many channels a raw file or a pipe interleaves, sample by sample
    #[arg(long, value_name = "N", conflicts_with = "radio", help_heading = "Recording")]
    channels: Option<usize>,
    /// Pass over a header, or a first sample that is cut
    #[arg(long, value_name = "N", conflicts_with = "radio", help_heading = "Recording")]
    skip_bytes: Option<u64>,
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
    #[command(flatten)]
    dump: DumpArgs,
    #[command(flatten)]
    control: ListenArgs,
}

/// How a radio was tuned, and what it loses.
type Tuned = (Tuning, Arc<RxCounters>);

impl Rx {
    pub fn run(self, console: &Console) -> Result<()> {
        let endpoint = self.control.endpoint()?;
        let plan = Receiving {
            flowgraphs: self.flowgraphs()?,
            auto: self.flowgraph == AUTO,
            overrides: &self.overrides.assignments,
            receiver: &self.receiver.name,
            workers: self.receiver.workers(),
            // There is no signal to look for until a terminal has been answered.
            probe: !self.no_probe && !self.control.listens(),
            seconds: self.seconds,
            outputs: self.outputs(),
        };
        let usage = Usage {
            transmits: false,
            sends_files: false,
            channel: ChannelUse::None("rx simulates no channel"),
            receivers: &[&self.receiver.name],
            replaced: &[],
        };
        usage.check(&plan.flowgraphs[0], plan.overrides)?;
        // Before a radio is opened, and again once all the inputs are known.
        plan.outputs.check()?;
        let (input, radio) = self.open(&plan.flowgraphs[0])?;
        let is_file = input.total_samples().is_some();
        let flowgraph = plan.flowgraphs[0].clone();
        let checked = plan.check(input)?;
        let listen = |endpoint| control_args::listen(endpoint, &flowgraph, self.out_dir.is_some(), console);
        let listener = endpoint.map(listen).transpose()?;
        let server = self.view.serve(None, console)?;
        let mut run = checked.start(server.as_ref(), console)?;
        if let Some(listener) = listener {
            run = Run { endless: !is_file && self.seconds.is_none(), ..run.serve(listener) };
        }
        radio.iter().try_for_each(|(tuning, _)| radio_args::announce(tuning, console))?;

        let outcome = run.until_end(console);
        if outcome.is_ok() && server.is_some() && is_file {
            linger(console);
        }
        outcome.and(radio.map_or(Ok(()), |(_, counters)| radio_args::report_reception(&counters, console)))
    }

    /// The one that is named, or with `auto` all that could be meant.
    fn flowgraphs(&self) -> Result<Vec<Flowgraph>> {
        if self.flowgraph != AUTO {
            let flowgraph = Flowgraph::load_link(&self.flowgraph, &self.overrides.assignments)?;
            flowgraph.frame_sync(flowgraph.design(&self.receiver.name)?, None)?;
            return Ok(vec![flowgraph]);
        }
        if self.file.is_none() || self.no_probe || self.control.listens() {
            return Err(Error::setting(
                AUTO,
                "probes a recording or a pipe; with --radio, --listen or --no-probe, name a preset",
            ));
        }
        Reading::working_presets(&self.overrides.assignments, &self.receiver.name)
    }

    fn outputs(&self) -> Outputs {
        Outputs {
            out_dir: self.out_dir.clone(),
            record: self.record.clone(),
            save_failed: self.save_failed.clone(),
            dump: self.dump.request(self.force),
            annotate: self.annotate,
            strict: self.strict,
            retransmitted: self.control.listens(),
            overwrite: self.force,
        }
    }

    fn open(&self, flowgraph: &Flowgraph) -> Result<(Opened, Option<Tuned>)> {
        let placement =
            Placement { offset_hz: self.band.offset, signal_hz: self.signal_freq, swapped: self.swap_iq };
        if let Some(profile) = self.radio.profile(&self.band)? {
            let request = self.radio.request(&self.band, &self.port, flowgraph)?;
            let (source, tuning) = Radio::open(profile)?.source(&request)?;
            let counters = source.counters();
            let placement = Placement { signal_hz: Some(request.frequency_hz), ..placement };
            let input = Opened::radio(Box::new(source), tuning.frequency_hz, placement, tuning.to_string());
            return Ok((input, Some((tuning, counters))));
        }
        let file =
            self.file.as_deref().ok_or_else(|| Error::setting("FILE", "give a recording, or --radio"))?;
        let options = ReadOptions {
            format: self.format,
            sample_rate: self.band.rate,
            frequency_hz: self.band.freq,
            fallback_sample_rate: flowgraph.sample_rate(),
            channel: self.channel,
            channels: self.channels,
            skip_bytes: self.skip_bytes.unwrap_or(0),
            recording: self.recording.clone(),
        };
        Ok((Opened::recording(file, options, placement)?, None))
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
