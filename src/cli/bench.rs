//! `tutti bench`.

use super::args::{self, Overrides, ReceiverArgs, Seed};
use super::console::Console;
use super::duplex_args::DuplexArgs;
use super::radio_args::without_receiver_faults;
use crate::Result;
use crate::flowgraph::{ChannelUse, Usage};
use crate::report::bench::{self, Plan, Setup};
use clap::Args;

/// Measure the whole receiver's speed on back-to-back impaired frames
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti bench ofdma
  tutti bench ofdma --noise
  tutti bench ofdma --set users=8 --receiver paper --json
  tutti bench ofdma --radio usrp --freq 2.45G --tx-gain min --seconds 600")]
pub struct Bench {
    /// A preset's name or a flowgraph file
    #[arg(default_value = "ofdma")]
    flowgraph: String,
    /// At least how much signal to decode [default: 40 million samples]
    #[arg(long, value_name = "S", value_parser = args::positive)]
    seconds: Option<f64>,
    /// The same, in frames
    #[arg(long, value_name = "N", value_parser = args::count, conflicts_with = "seconds")]
    frames: Option<u64>,
    /// Let every user be silent, to measure the idle receiver
    #[arg(long, conflicts_with = "radio")]
    noise: bool,
    /// Leave out the second run, at the pace of a radio, which measures latency
    #[arg(long, conflicts_with = "radio")]
    no_latency: bool,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    receiver: ReceiverArgs,
    #[command(flatten)]
    seed: Seed,
    #[command(flatten)]
    radios: DuplexArgs,
}

impl Bench {
    pub fn run(self, console: &Console) -> Result<()> {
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
