//! `tutti tx`.

use super::args::{self, Overrides, Seed};
use super::console::{self, Console};
use super::control_args::JoinArgs;
use super::radio_args::{self, Band, Port, RadioArgs};
use crate::air::{Feed, SentCounts};
use crate::control::Endpoint;
use crate::files;
use crate::flowgraph::{ChannelUse, Usage};
use crate::radio::{Broadcast, Profile, Radio};
use crate::recording::{Format, WriteOptions, Writer};
use crate::report::terminals::terminal_sent;
use crate::session::{Joining, Payloads, write_recording};
use crate::settings::with_si_prefix;
use crate::{Error, Flowgraph, Result};
use clap::Args;
use serde_json::{Value, json};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

/// Of the test pattern, into a file.
const DEFAULT_FRAMES: u64 = 100;

/// Transmit files or the test pattern, to a radio, a recording or a pipe
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti tx ofdma --send a --send b --send c --send d --impair --out air.sigmf-meta
  tutti tx ofdma --user 2 --frames 500 --out user2.cs8
  tutti tx ofdma --radio usrp --freq 2.45G --gain min --send a
  tutti tx ofdma --radio hackrf --freq 915M --gain min+20 --join base:7700 --key-file lab.key --send a")]
pub struct Tx {
    /// A preset's name or a flowgraph file
    flowgraph: String,
    /// The recording to write, in the format of its extension; - is standard output
    #[arg(long, value_name = "FILE", required_unless_present = "radio")]
    #[arg(conflicts_with_all = ["RadioArgs", "Port", "offset", "start_at", "time_source"])]
    out: Option<PathBuf>,
    /// A file for the next user to send; - is standard input [default: all send the test pattern]
    #[arg(long, value_name = "FILE")]
    send: Vec<PathBuf>,
    /// Send only this user, counted from 0
    #[arg(long, value_name = "K")]
    user: Option<usize>,
    /// Apply the flowgraph's channel
    #[arg(long)]
    impair: bool,
    /// How many frames to send [default: all of the files; of the pattern 100, or on a radio until
    /// Ctrl-C]
    #[arg(long, value_name = "N", value_parser = args::count)]
    frames: Option<u64>,
    /// The samples' type: cf32, cs16, cs8, cu8 or a SigMF datatype
    #[arg(long, value_name = "F", conflicts_with = "radio")]
    format: Option<Format>,
    /// Overwrite existing files
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    seed: Seed,
    #[command(flatten)]
    band: Band,
    #[command(flatten)]
    radio: RadioArgs,
    #[command(flatten)]
    port: Port,
    /// When the first frame leaves, in seconds since 1970, as from `date +%s`
    #[arg(long, value_name = "TIME", value_parser = args::positive, requires = "radio", help_heading = "Radio")]
    start_at: Option<f64>,
    /// The pulse per second that makes --start-at exact, such as external or gpsdo
    #[arg(long, value_name = "NAME", requires = "start_at", help_heading = "Radio")]
    time_source: Option<String>,
    #[command(flatten)]
    control: JoinArgs,
}

impl Tx {
    pub fn run(self, console: &Console) -> Result<()> {
        let base = self.control.endpoint()?;
        let load = if self.impair { Flowgraph::load_with } else { Flowgraph::load_link };
        let loaded = load(&self.flowgraph, &self.overrides.assignments)?;
        self.usage().check(&loaded, &self.overrides.assignments)?;
        let flowgraph = if self.impair { loaded } else { loaded.unimpaired() };
        if let Some(base) = base {
            return self.join(base, &flowgraph, console);
        }
        match (self.radio.profile(&self.band)?, &self.out) {
            (Some(profile), _) => {
                self.send_by_radio(&radio_args::without_receiver_faults(flowgraph), profile, console)
            }
            (None, Some(out)) => self.write_file(&flowgraph, out, console),
            (None, None) => Err(Error::setting("--out", "give a recording, or --radio")),
        }
    }

    fn send_by_radio(&self, flowgraph: &Flowgraph, mut profile: Profile, console: &Console) -> Result<()> {
        let request = self.radio.transmit_request(&self.band, &self.port, "--gain", flowgraph)?;
        profile.time_source = self.time_source.clone().or(profile.time_source);
        let Some(feeds) = self.feeds(flowgraph, console)? else { return Ok(()) };
        let air = flowgraph.air(feeds, self.frames, self.seed.value);
        // Before the radio, which checks that the start time is still ahead when it is ready.
        let broadcast = Broadcast::of_air(air, flowgraph.layout().frame_samples)?;
        let (sink, tuning) = Radio::open(profile)?.sink(&request, self.start_at)?;
        radio_args::announce(&tuning, console)?;

        let counters = sink.counters();
        let packets = broadcast.sent_counts();
        let samples = broadcast.run(sink, &|| console.stop_requested());
        if console.stop_requested() && (self.frames.is_some() || !self.send.is_empty()) {
            console.mark_cut_short();
        }
        let (text, json) = describe(&tuning.hardware, samples?, &packets, flowgraph.sample_rate());
        console.report(text, || json)?;
        radio_args::report_transmission(&counters, console)
    }

    fn write_file(&self, flowgraph: &Flowgraph, out: &Path, console: &Console) -> Result<()> {
        let frames = self.frames.or(self.send.is_empty().then_some(DEFAULT_FRAMES));
        let Some(feeds) = self.feeds(flowgraph, console)? else { return Ok(()) };
        let mut air = flowgraph.air(feeds, frames, self.seed.value);
        let options = self.write_options(flowgraph);
        let samples = write_recording(&mut air, flowgraph, out, &options, console)?;

        let (text, json) = describe(&out.to_string_lossy(), samples, &air.sent_counts(), options.sample_rate);
        if files::is_stdout(out) {
            tracing::info!("{text}");
            return Ok(());
        }
        console.report(text, || json)
    }

    fn join(&self, base: Endpoint, flowgraph: &Flowgraph, console: &Console) -> Result<()> {
        self.check_join(flowgraph)?;
        let file = self.send.first().map(PathBuf::as_path);
        let joining = Joining::check(flowgraph, self.user, file, self.band.freq.unwrap_or_default(), base)?;
        let patience_seconds = self.control.patience_seconds();
        let Some(profile) = self.radio.profile(&self.band)? else {
            let out = self.out.as_deref().unwrap_or(Path::new("-"));
            let mut writer = Writer::create(out, &self.write_options(flowgraph))?;
            let (terminal, outcome) = joining.run(&mut writer, patience_seconds, console)?;
            let (text, json) = terminal_sent(&terminal, flowgraph);
            if files::is_stdout(out) {
                return outcome.inspect(|()| tracing::info!("{text}"));
            }
            return outcome.and(console.report(text, || json));
        };
        let request = self.radio.transmit_request(&self.band, &self.port, "--gain", flowgraph)?;
        let (mut sink, tuning) = Radio::open(profile)?.sink(&request, None)?;
        radio_args::announce(&tuning, console)?;
        let (terminal, outcome) = joining.run(&mut sink, patience_seconds, console)?;
        let (text, json) = terminal_sent(&terminal, flowgraph);
        outcome
            .and(console.report(text, || json))
            .and(radio_args::report_transmission(&sink.counters(), console))
    }

    fn check_join(&self, flowgraph: &Flowgraph) -> Result<()> {
        if self.send.len() > 1 {
            return Err(Error::setting("--send", "a terminal sends one file; start a tx for each"));
        }
        let Some(out) = &self.out else { return Ok(()) };
        if !files::is_stdout(out) && !files::is_stream(out) {
            return Err(Error::setting(
                "--out",
                "--join needs a reader that passes the signal on; give - or a FIFO",
            ));
        }
        if self.band.rate.is_some_and(|rate| rate != flowgraph.sample_rate()) {
            return Err(Error::setting(
                "--rate",
                "--join writes at the link's rate; use --set sample_rate at both ends",
            ));
        }
        Ok(())
    }

    fn write_options(&self, flowgraph: &Flowgraph) -> WriteOptions {
        WriteOptions {
            format: self.format,
            sample_rate: self.band.rate.unwrap_or(flowgraph.sample_rate()),
            frequency_hz: self.band.freq,
            description: format!("tutti tx {}{}", flowgraph.name, self.overrides_as_typed()),
            link: Some(flowgraph.statement()),
            overwrite: self.force,
        }
    }

    fn overrides_as_typed(&self) -> String {
        self.overrides.assignments.iter().map(|assignment| format!(" --set {assignment}")).collect()
    }

    /// None if Ctrl-C came while a pipe was waited for.
    fn feeds(&self, flowgraph: &Flowgraph, console: &Console) -> Result<Option<Vec<Feed>>> {
        let payloads =
            Payloads { files: &self.send, only_user: self.user, stop_requested: console::stop_requested };
        match payloads.feeds(flowgraph) {
            Err(_) if console.stop_requested() => {
                console.mark_cut_short();
                Ok(None)
            }
            feeds => feeds.map(Some),
        }
    }

    fn usage(&self) -> Usage<'static> {
        let channel = match (self.impair, &self.out) {
            (false, _) => ChannelUse::None("tx applies the channel only with --impair"),
            (true, Some(_)) => ChannelUse::All,
            (true, None) => ChannelUse::BeforeRadio,
        };
        Usage { sends_files: !self.send.is_empty(), ..Usage::simulation(channel, &[]) }
    }
}

/// What was sent to `destination`, as text and as JSON.
fn describe(destination: &str, samples: u64, packets: &SentCounts, sample_rate: f64) -> (String, Value) {
    let packets: Vec<u64> = packets.iter().map(|count| count.load(Ordering::Relaxed)).collect();
    let rate = with_si_prefix(sample_rate, "S/s");
    (
        format!("{destination}: {samples} samples at {rate}; packets by user: {packets:?}"),
        json!({"type": "sent", "samples": samples, "sample_rate": sample_rate, "packets": packets}),
    )
}
