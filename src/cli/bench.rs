//! `tutti bench`.

use super::args::{self, Overrides, ReceiverArgs, Seed};
use super::console::Console;
use super::control_args::SteerArgs;
use super::duplex_args::DuplexArgs;
use super::radio_args::without_receiver_faults;
use crate::Result;
use crate::control::Network;
use crate::flowgraph::{ChannelUse, Usage};
use crate::report::bench::steering::{Fault, SteeringBench};
use crate::report::bench::{self, Plan, Setup};
use crate::report::terminals::SteeringBenchmark;
use clap::Args;

const STEERED_SECONDS: f64 = 12.0;
const MAX_OVERLOAD: f64 = 10.0;

/// Measure the whole receiver's speed on back-to-back impaired frames
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti bench ofdma
  tutti bench ofdma --noise
  tutti bench ofdma --set users=8 --receiver paper --json
  tutti bench idma --overload 1.5 --set channel.snr_db=-5 --set channel.redraw=frame
  tutti bench ofdma --steer --seconds 600
  tutti bench ofdma --radio usrp --freq 2.45G --tx-gain min --seconds 600")]
pub struct Bench {
    /// A preset's name or a flowgraph file
    #[arg(default_value = "ofdma")]
    flowgraph: String,
    /// At least how much signal to decode [default: 40 million samples; with --steer, 12 s]
    #[arg(long, value_name = "S", value_parser = args::positive)]
    seconds: Option<f64>,
    /// The same, in frames
    #[arg(long, value_name = "N", value_parser = args::count, conflicts_with_all = ["seconds", "steer"])]
    frames: Option<u64>,
    /// Let every user be silent, to measure the idle receiver
    #[arg(long, conflicts_with_all = ["radio", "steer"])]
    noise: bool,
    /// Leave out the second run, at the pace of a radio, which measures latency
    #[arg(long, conflicts_with = "radio")]
    no_latency: bool,
    /// Play the signal this many times faster than the receiver can follow, and count what arrives
    #[arg(long, value_name = "FACTOR", value_parser = overload, conflicts_with_all = ["radio", "steer", "noise"])]
    overload: Option<f64>,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    receiver: ReceiverArgs,
    #[command(flatten)]
    seed: Seed,
    #[command(flatten)]
    radios: DuplexArgs,
    #[command(flatten)]
    control: SteerArgs,
    /// Leave the steered terminals in peace for the whole run
    #[arg(long, requires = "steer", help_heading = "Separate terminals")]
    no_faults: bool,
}

fn overload(text: &str) -> std::result::Result<f64, String> {
    let is_allowed = |factor: &f64| (1.0..=MAX_OVERLOAD).contains(factor);
    Some(args::positive(text)?)
        .filter(is_allowed)
        .ok_or_else(|| format!("it must be from 1 to {MAX_OVERLOAD}"))
}

impl Bench {
    fn steer(&self, network: Network, console: &Console) -> Result<()> {
        let receiver = &self.receiver.name;
        let flowgraph = self.control.load(&self.flowgraph, &self.overrides.assignments, receiver)?;
        let faults: &[Fault] = if self.no_faults { &[] } else { &Fault::ALL };
        let stop_requested = || console.stop_requested();
        let bench = SteeringBench::new(&flowgraph, receiver, network, self.seed.value, &stop_requested)?;
        let result = bench.run(self.seconds.unwrap_or(STEERED_SECONDS), faults)?;
        if console.stop_requested() {
            console.mark_cut_short();
        }
        let report = SteeringBenchmark { flowgraph: &flowgraph, network, result };
        console.report(&report, || report.to_json())
    }

    pub fn run(self, console: &Console) -> Result<()> {
        if let Some(network) = self.control.network() {
            return self.steer(network, console);
        }
        let loaded = self.overrides.load(&self.flowgraph)?;
        let channel = if self.radios.wants_radio() { ChannelUse::BeforeRadio } else { ChannelUse::All };
        let full_load = ["channel.gap_min_samples", "channel.gap_max_samples", "channel.activity"];
        let replaced = full_load.map(|key| (key, "bench sends every user's frames back to back"));
        Usage { replaced: &replaced, ..Usage::simulation(channel, &[&self.receiver.name]) }
            .check(&loaded, &self.overrides.assignments)?;
        let flowgraph = bench::at_full_load(&loaded)?;
        let flowgraph =
            if self.radios.wants_radio() { without_receiver_faults(flowgraph) } else { flowgraph };
        let plan = Plan {
            receiver: &self.receiver.name,
            workers: self.receiver.workers(),
            seconds: self.seconds,
            frames: self.frames,
            noise: self.noise,
            seed: self.seed.value,
        };
        let stop_requested = || console.stop_requested();
        let setup = Setup::new(&flowgraph, &plan, &stop_requested)?;

        if let Some(duplex) = self.radios.open(&flowgraph, &self.receiver, console)? {
            let result = bench::through_radio(&setup, duplex)?;
            console.report(&result, || result.to_json())?;
        } else if let Some(factor) = self.overload {
            let result = bench::overloaded(&setup, factor)?;
            console.report(&result, || result.to_json())?;
        } else {
            let measurement = bench::from_memory(&setup, !self.no_latency && !self.noise)?;
            let result = measurement.report();
            console.report(&result, || result.to_json())?;
        }
        if console.stop_requested() {
            console.mark_cut_short();
        }
        Ok(())
    }
}
