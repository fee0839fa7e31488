//! `tutti tx`.

use super::args::{self, Overrides, Seed};
use super::console::Console;
use super::radio_args::{self, Band, Port, RadioArgs};
use crate::air::{Feed, SentCounts};
use crate::radio::{Broadcast, Profile, Radio};
use crate::recording::{Format, WriteOptions, Writer};
use crate::settings::with_si_prefix;
use crate::stream::{Chunk, SampleSink, SampleSource};
use crate::{Error, Flowgraph, Result};
use clap::Args;
use serde_json::{Value, json};
use std::io::Read;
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
  tutti tx ofdma --radio usrp --freq 2.45G --gain 20 --send a")]
pub struct Tx {
    /// A preset's name or a flowgraph file
    flowgraph: String,
    /// The recording to write, in the format of its extension; - is standard output
    #[arg(long, value_name = "FILE", required_unless_present = "radio")]
    #[arg(conflicts_with_all = ["RadioArgs", "Port", "rate", "offset", "start_at", "time_source"])]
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
}

impl Tx {
    pub fn run(self, console: &Console) -> Result<()> {
        let loaded = self.overrides.load(&self.flowgraph)?;
        let flowgraph = if self.impair { loaded } else { loaded.unimpaired() };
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
        let air = flowgraph.air(self.feeds(flowgraph)?, self.frames, self.seed.value);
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
        let (text, json) = describe(&tuning.hardware, samples?, &packets, flowgraph);
        console.report(text, || json)?;
        radio_args::report_transmission(&counters, console)
    }

    fn write_file(&self, flowgraph: &Flowgraph, out: &Path, console: &Console) -> Result<()> {
        let frames = self.frames.or(self.send.is_empty().then_some(DEFAULT_FRAMES));
        let mut air = flowgraph.air(self.feeds(flowgraph)?, frames, self.seed.value);
        let options = WriteOptions {
            format: self.format,
            sample_rate: flowgraph.sample_rate(),
            frequency_hz: self.band.freq,
            description: format!("tutti tx {}{}", flowgraph.name, self.overrides_as_typed()),
            overwrite: self.force,
        };
        let mut sink = Writer::create(out, &options)?;

        let (mut chunk, mut samples) = (Chunk::default(), 0);
        let mut pump = || {
            while air.read(&mut chunk)? {
                sink.write(&chunk.samples)?;
                samples += chunk.samples.len() as u64;
                if console.stop_requested() {
                    console.mark_cut_short();
                    break;
                }
            }
            Ok(())
        };
        pump().and(sink.close())?;

        let (text, json) = describe(&out.to_string_lossy(), samples, &air.sent_counts(), flowgraph);
        if out == Path::new("-") {
            tracing::info!("{text}");
            return Ok(());
        }
        console.report(text, || json)
    }

    fn overrides_as_typed(&self) -> String {
        self.overrides.assignments.iter().map(|assignment| format!(" --set {assignment}")).collect()
    }

    /// One feed for each user of the flowgraph.
    fn feeds(&self, flowgraph: &Flowgraph) -> Result<Vec<Feed>> {
        let (users, files) = (flowgraph.users(), self.send.len());
        if let Some(user) = self.user.filter(|&user| user >= users) {
            return Err(Error::setting("--user", format!("{user} is outside 0 to {}", users - 1)));
        }
        if files > users {
            return Err(Error::setting(
                "--send",
                format!("{files} files are too many for {users} users; see --set users=N"),
            ));
        }
        if let Some(user) = self.user.filter(|&user| files > 1 && user >= files) {
            return Err(Error::setting(
                "--send",
                format!("none of the {files} files is user {user}'s; give just its own"),
            ));
        }
        if self.send.iter().filter(|path| *path == Path::new("-")).count() > 1 {
            return Err(Error::setting("--send", "only one user can send standard input"));
        }
        let feed = |user: usize| {
            let place = if self.user.is_some() && files == 1 { 0 } else { user };
            match self.send.get(place) {
                _ if self.user.is_some_and(|only| only != user) => Ok(Feed::Silent),
                Some(_) if flowgraph.channel.silent_users.contains(&user) => Err(Error::setting(
                    "channel.silent_users",
                    format!("silences user {user}, which has a file to send"),
                )),
                Some(path) => Feed::bytes(path.clone(), open(path)?),
                None if files == 0 => Ok(Feed::Pattern),
                None => Ok(Feed::Silent),
            }
        };
        (0..users).map(feed).collect()
    }
}

/// What was sent to `destination`, as text and as JSON.
fn describe(destination: &str, samples: u64, packets: &SentCounts, flowgraph: &Flowgraph) -> (String, Value) {
    let packets: Vec<u64> = packets.iter().map(|count| count.load(Ordering::Relaxed)).collect();
    let rate = with_si_prefix(flowgraph.sample_rate(), "S/s");
    (
        format!("{destination}: {samples} samples at {rate}; packets by user: {packets:?}"),
        json!({"type": "sent", "samples": samples, "sample_rate": flowgraph.sample_rate(), "packets": packets}),
    )
}

fn open(path: &Path) -> Result<Box<dyn Read + Send>> {
    if path == Path::new("-") {
        return Ok(Box::new(std::io::stdin()));
    }
    let file = std::fs::File::open(path).map_err(|cause| Error::file(path, cause))?;
    // The recording's writer will not overwrite a locked file. Not every file system has locks.
    let _ = file.try_lock_shared();
    Ok(Box::new(file))
}
