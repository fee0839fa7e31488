//! `tutti rx`.

use super::args::{self, Overrides, ReceiverArgs};
use super::console::Console;
use super::receive::{Observer, Run};
use crate::Result;
use crate::flowgraph::Source;
use crate::recording::{Format, ReadOptions, Reader};
use crate::report::{Delivery, Missing, json};
use crate::settings::parse_number;
use crate::waveform::{Frame, Input};
use clap::Args;
use std::path::PathBuf;

/// Decode a recording or a pipe
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti rx ofdma air.sigmf-meta --out-dir got
  tutti rx ofdma capture.bin --format cs16 --rate 20M --offset -2.5M
  tutti tx ofdma --out - | tutti rx ofdma - --json")]
pub struct Rx {
    /// A preset's name or a flowgraph file
    flowgraph: String,
    /// The recording, or - for standard input
    file: PathBuf,
    /// Write what user K sent to DIR/user-K.bin
    #[arg(long, value_name = "DIR")]
    out_dir: Option<PathBuf>,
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
    /// Where the signal's centre lies, from the centre of the recording
    #[arg(long, value_name = "HZ", value_parser = parse_number, allow_hyphen_values = true, default_value = "0")]
    offset: f64,
    /// I and Q are swapped, so that the spectrum is mirrored
    #[arg(long)]
    swap_iq: bool,
    /// The samples' type: cf32, cf64, cs16, cs8, cu8 or a SigMF datatype
    #[arg(long, value_name = "F", help_heading = "Recording")]
    format: Option<Format>,
    /// The sample rate, if the recording does not give it or gives it wrongly
    #[arg(long, value_name = "HZ", value_parser = args::positive, help_heading = "Recording")]
    rate: Option<f64>,
    /// The centre frequency
    #[arg(long, value_name = "HZ", value_parser = args::positive, help_heading = "Recording")]
    freq: Option<f64>,
    /// Which channel of several to read, from 0
    #[arg(long, value_name = "N", help_heading = "Recording")]
    channel: Option<usize>,
    /// Which recording of a SigMF archive to read
    #[arg(long, value_name = "NAME", help_heading = "Recording")]
    recording: Option<String>,
}

impl Rx {
    pub fn run(self, console: &Console) -> Result<()> {
        let flowgraph = self.overrides.load(&self.flowgraph)?;
        // Whatever can be refused is refused before any file is touched.
        flowgraph.frame_sync(flowgraph.design(&self.receiver.name)?, None)?;
        let options = ReadOptions {
            format: self.format,
            sample_rate: self.rate,
            frequency_hz: self.freq,
            fallback_sample_rate: flowgraph.sample_rate(),
            channel: self.channel,
            recording: self.recording,
        };
        let reader = Reader::open(&self.file, &options)?;
        let info = reader.info().to_string();
        let source =
            Source { offset_hz: self.offset, swapped: self.swap_iq, ..Source::centred(Box::new(reader)) };
        flowgraph
            .front_end(Input { offset_hz: self.offset, ..Input::centred(source.samples.sample_rate()) })?;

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
        tracing::info!("{}: {info}", self.file.display());
        Run { flowgraph: &flowgraph, receiver: &self.receiver, source, endless: false, sent: None, observers }
            .to_end(console)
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
