//! `tutti loopback`.

use super::args::{self, Overrides, ReceiverArgs, Seed};
use super::console::Console;
use super::receive::Run;
use crate::Result;
use crate::air::Feed;
use crate::flowgraph::Source;
use crate::settings::parse_number;
use clap::Args;

/// Transmit, impair, receive and compare
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti loopback
  tutti loopback ofdma --snr 9 --frames 1k --set channel.redraw=frame
  tutti loopback ofdma-paper --receiver paper")]
pub struct Loopback {
    /// A preset's name or a flowgraph file
    #[arg(default_value = "ofdma")]
    flowgraph: String,
    /// How many frames to send
    #[arg(long, value_name = "N", value_parser = args::count, default_value = "200")]
    frames: u64,
    /// The SNR of a user at nominal power, in its own subcarriers [default: the flowgraph's]
    #[arg(long, value_name = "DB", value_parser = parse_number, allow_hyphen_values = true)]
    snr: Option<f64>,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    receiver: ReceiverArgs,
    #[command(flatten)]
    seed: Seed,
}

impl Loopback {
    pub fn run(mut self, console: &Console) -> Result<()> {
        self.overrides.assignments.extend(self.snr.map(|db| format!("channel.snr_db={db}")));
        let flowgraph = self.overrides.load(&self.flowgraph)?;
        let feeds = (0..flowgraph.users()).map(|_| Feed::Pattern).collect();
        let mut air = flowgraph.air(feeds, Some(self.frames), self.seed.value);
        let (truths, sent) = (Some(air.truths()), Some(air.sent_counts()));
        let source = Source { truths, ..Source::centred(Box::new(air)) };
        Run {
            flowgraph: &flowgraph,
            receiver: &self.receiver,
            source,
            endless: false,
            sent,
            observers: Vec::new(),
        }
        .to_end(console)
    }
}
