//! `tutti loopback`.

use super::args::{self, Overrides, ReceiverArgs, Seed};
use super::console::Console;
use super::control_args::SteerArgs;
use super::dump_args::DumpArgs;
use super::duplex_args::{DuplexArgs, report_losses};
use super::radio_args::without_receiver_faults;
use super::web::WebArgs;
use crate::air::{Air, Feed, SentCounts};
use crate::control::{Network, Rehearsal};
use crate::diagnosis::{Examiner, Reading, Supply};
use crate::flowgraph::{ChannelUse, Source, Usage};
use crate::radio::Broadcast;
use crate::report::web::{self, Sliders};
use crate::session::{Ending, Paced, Page, Run};
use crate::settings::parse_number;
use crate::stream::SampleSource;
use crate::waveform::Input;
use crate::{Error, Flowgraph, Result, dump};
use clap::Args;
use serde_json::Value;
use std::sync::Arc;

const DEFAULT_FRAMES: u64 = 200;

/// Transmit, impair, receive and compare
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti loopback
  tutti loopback --web
  tutti loopback ofdma --snr 9 --frames 1k --set channel.redraw=frame
  tutti loopback ofdma-paper --receiver paper
  tutti loopback ofdma --steer
  tutti loopback --radio usrp --freq 2.45G --tx-gain min")]
pub struct Loopback {
    /// A preset's name or a flowgraph file
    #[arg(default_value = "ofdma")]
    flowgraph: String,
    /// How many frames to send [default: 200; with --web, until Ctrl-C]
    #[arg(long, value_name = "N", value_parser = args::count)]
    frames: Option<u64>,
    /// The SNR of a user at nominal power, in its own subcarriers [default: the flowgraph's]
    #[arg(long, value_name = "DB", value_parser = parse_number, allow_hyphen_values = true)]
    snr: Option<f64>,
    /// Apply the flowgraph's channel before the radio too; --snr implies it
    #[arg(long, requires = "radio", help_heading = "Radio")]
    impair: bool,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    receiver: ReceiverArgs,
    #[command(flatten)]
    seed: Seed,
    #[command(flatten)]
    view: WebArgs,
    #[command(flatten)]
    radios: DuplexArgs,
    #[command(flatten)]
    control: SteerArgs,
    #[command(flatten)]
    dump: DumpArgs,
    /// Overwrite an earlier dump
    #[arg(long, requires = "dump", help_heading = "Output")]
    force: bool,
}

impl Loopback {
    pub fn run(mut self, console: &Console) -> Result<()> {
        self.overrides.assignments.extend(self.snr.map(|db| format!("channel.snr_db={db}")));
        if let Some(network) = self.control.network() {
            return self.steer(network, console);
        }
        let flowgraph = self.overrides.load(&self.flowgraph)?;
        flowgraph.design(&self.receiver.name)?;
        let impaired = self.impair || self.snr.is_some();
        let channel = match (self.radios.wants_radio(), impaired) {
            (false, _) => ChannelUse::All,
            (true, true) => ChannelUse::BeforeRadio,
            (true, false) => ChannelUse::None("the channel is applied before a radio only with --impair"),
        };
        // The page can switch to any receiver.
        let receivers =
            if self.view.web { flowgraph.receiver_names() } else { vec![self.receiver.name.as_str()] };
        Usage::simulation(channel, &receivers).check(&flowgraph, &self.overrides.assignments)?;
        if !self.radios.wants_radio() {
            return self.simulate(flowgraph, console);
        }
        let flowgraph = if impaired { without_receiver_faults(flowgraph) } else { flowgraph.unimpaired() };
        let flowgraph = self.inspected(flowgraph)?;
        let server = self.view.serve(None, console)?;
        let Some(duplex) = self.radios.open(&flowgraph, &self.receiver, console)? else { return Ok(()) };
        let broadcast = Broadcast::of_air(self.air(&flowgraph), flowgraph.layout().frame_samples)?;
        let losses = duplex.losses();
        let sent = broadcast.sent_counts();
        let source = Source { offset_hz: duplex.offset_hz(), ..Source::centred(duplex.listen_to(broadcast)) };
        let mut run = self.prepare(&flowgraph, &self.receiver.name, source, sent);
        if let Some(server) = &server {
            let feed = web::Feed::new(&flowgraph, "radio loopback", Value::Null, None);
            run.observers.push(Box::new(Page { server, feed, watch: run.examiner.watch().clone() }));
        }
        run.with_dump(self.dump().as_ref(), None)?.until_end(console).and(report_losses(&losses, console))
    }

    /// Starts again whenever the page moves a control.
    fn simulate(&self, flowgraph: Flowgraph, console: &Console) -> Result<()> {
        if self.view.web && self.dump().is_some() {
            return Err(Error::setting("--dump", "holds one run, and the controls of --web start others"));
        }
        let sliders = Arc::new(Sliders::new(self.inspected(flowgraph)?, &self.receiver.name));
        let moved = sliders.clone();
        let server = self.view.serve(Some(Box::new(move |request| moved.change(request))), console)?;
        loop {
            let setting = sliders.setting();
            let flowgraph = &setting.flowgraph;
            let mut air = self.air(&setting.flowgraph);
            let truths = Some(air.truths());
            let sent = air.sent_counts();
            let sent_frames = self.dump().map(|_| air.sent_frames());
            let feed =
                |_| web::Feed::new(flowgraph, "simulation", sliders.describe(&setting), Some(air.truths()));
            let feed = server.as_ref().map(feed);
            let samples: Box<dyn SampleSource> = match server {
                Some(_) => Box::new(Paced::new(Box::new(air), flowgraph.sample_rate())),
                None => Box::new(air),
            };
            let mut run = self.prepare(
                flowgraph,
                &setting.receiver,
                Source { truths, ..Source::centred(samples) },
                sent,
            );
            run.examiner = run.examiner.with_seed(self.seed.value);
            if let Some((server, feed)) = server.as_ref().zip(feed) {
                run.observers.push(Box::new(Page { server, feed, watch: run.examiner.watch().clone() }));
            }
            let run = run.with_dump(self.dump().as_ref(), sent_frames)?;
            if run.until(&|| sliders.have_moved_from(&setting), console)? == Ending::Reported {
                return Ok(());
            }
        }
    }

    fn steer(&self, network: Network, console: &Console) -> Result<()> {
        let receiver = &self.receiver.name;
        let flowgraph = self.control.load(&self.flowgraph, &self.overrides.assignments, receiver)?;
        let flowgraph = self.inspected(flowgraph)?;
        let simulation = flowgraph.simulate_steering(receiver, network, self.seed.value)?;
        let users = (0..flowgraph.users()).filter(|user| !flowgraph.channel.silent_users.contains(user));
        let rehearsal =
            Rehearsal::new(&flowgraph.control_plan()?, simulation, users.collect(), self.frames());
        let board = rehearsal.board.clone();
        let server = self.view.serve(None, console)?;
        let samples: Box<dyn SampleSource> = match server {
            Some(_) => Box::new(Paced::new(Box::new(rehearsal), flowgraph.sample_rate())),
            None => Box::new(rehearsal),
        };
        // The terminals count what they have sent, and some of it is still under way at the end.
        let run = self.prepare(&flowgraph, receiver, Source::centred(samples), SentCounts::default());
        let mut run = Run { sent: None, ..run };
        run.observers.push(Box::new(board));
        if let Some(server) = &server {
            let feed = web::Feed::new(&flowgraph, "steered simulation", Value::Null, None);
            run.observers.push(Box::new(Page { server, feed, watch: run.examiner.watch().clone() }));
        }
        run.with_dump(self.dump().as_ref(), None)?.until_end(console)
    }

    fn dump(&self) -> Option<dump::Request> {
        self.dump.request(self.force)
    }

    /// `flowgraph`, keeping what a dump needs.
    fn inspected(&self, flowgraph: Flowgraph) -> Result<Flowgraph> {
        match self.dump() {
            Some(request) => request.prepare(&flowgraph, &self.receiver.name),
            None => Ok(flowgraph),
        }
    }

    /// None for no end.
    fn frames(&self) -> Option<u64> {
        self.frames.or((!self.view.web).then_some(DEFAULT_FRAMES))
    }

    fn air(&self, flowgraph: &Flowgraph) -> Air {
        flowgraph.air((0..flowgraph.users()).map(|_| Feed::Pattern).collect(), self.frames(), self.seed.value)
    }

    fn prepare<'a>(
        &self,
        flowgraph: &Flowgraph,
        receiver: &str,
        source: Source,
        sent: SentCounts,
    ) -> Run<'a> {
        let input = Input { offset_hz: source.offset_hz, ..Input::centred(source.samples.sample_rate()) };
        let supply = if self.radios.wants_radio() { Supply::RadioLoopback } else { Supply::Simulation };
        Run {
            examiner: Examiner::new(Reading::new(flowgraph.clone(), receiver, input), supply, true),
            workers: self.receiver.workers(),
            source,
            endless: self.frames().is_none(),
            sent: Some(sent),
            observers: Vec::new(),
        }
    }
}
