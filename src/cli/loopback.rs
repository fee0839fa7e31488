//! `tutti loopback`.

use super::args::{self, Overrides, ReceiverArgs, Seed};
use super::broadcast::Broadcast;
use super::console::Console;
use super::duplex::DuplexArgs;
use super::radio_args::without_receiver_faults;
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
  tutti loopback ofdma-paper --receiver paper
  tutti loopback --radio usrp --freq 2.45G --tx-gain 20")]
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
    radios: DuplexArgs,
}

impl Loopback {
    pub fn run(mut self, console: &Console) -> Result<()> {
        self.overrides.assignments.extend(self.snr.map(|db| format!("channel.snr_db={db}")));
        let mut flowgraph = self.overrides.load(&self.flowgraph)?;
        if self.radios.wants_radio() {
            let impaired = self.impair || self.snr.is_some();
            flowgraph = if impaired { without_receiver_faults(flowgraph) } else { flowgraph.unimpaired() };
        }
        let feeds = (0..flowgraph.users()).map(|_| Feed::Pattern).collect();
        let mut air = flowgraph.air(feeds, Some(self.frames), self.seed.value);
        let (source, sent, losses) = match self.radios.open(&flowgraph, &self.receiver, console)? {
            Some(duplex) => {
                let (broadcast, losses) = (Broadcast::of_air(air, &flowgraph)?, duplex.losses());
                let sent = broadcast.sent_counts();
                (duplex.into_source(broadcast), sent, Some(losses))
            }
            None => {
                let (truths, sent) = (Some(air.truths()), air.sent_counts());
                (Source { truths, ..Source::centred(Box::new(air)) }, sent, None)
            }
        };
        let outcome = Run {
            flowgraph: &flowgraph,
            receiver: &self.receiver,
            source,
            endless: false,
            sent: Some(sent),
            observers: Vec::new(),
        }
        .until_end(console);
        outcome.and(losses.map_or(Ok(()), |losses| losses.report(console)))
    }
}
