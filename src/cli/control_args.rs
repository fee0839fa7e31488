//! The flags of the control loop: `rx --listen`, `tx --join`, and `--steer` in a simulation.

use super::args;
use super::console::Console;
use crate::control::{Endpoint, Listener, Network, PATIENCE_SECONDS};
use crate::flowgraph::{ChannelUse, Usage, presets};
use crate::settings::parse_number;
use crate::{Flowgraph, Result};
use clap::Args;
use serde_json::json;
use std::path::PathBuf;

const HEADING: &str = "Separate terminals";
const MAX_DELAY_SECONDS: f64 = 2.0;
const MAX_LOSS: f64 = 0.9;
/// What a steered simulation does not read.
const REPLACED_KEYS: [&str; 14] = [
    "channel.access",
    "channel.activity",
    "channel.cfo_max_subcarriers",
    "channel.cfo_std_subcarriers",
    "channel.cfo_walk_subcarriers",
    "channel.clock_ppm",
    "channel.common_cfo_hz",
    "channel.common_cfo_max_hz",
    "channel.drift_hz_per_s",
    "channel.gap_max_samples",
    "channel.gap_min_samples",
    "channel.offered_load",
    "channel.redraw",
    "channel.user_cfo_subcarriers",
];

#[derive(Args)]
pub struct ListenArgs {
    /// Be the base station for terminals that --join this UDP address; port 0 takes a free one
    #[arg(long, value_name = "HOST:PORT", help_heading = HEADING)]
    listen: Option<String>,
    /// The secret shared with the terminals; any address but loopback needs one
    #[arg(long, value_name = "FILE", requires = "listen", help_heading = HEADING)]
    key_file: Option<PathBuf>,
}

impl ListenArgs {
    pub fn listens(&self) -> bool {
        self.listen.is_some()
    }

    /// Opens nothing but the key's file.
    pub fn endpoint(&self) -> Result<Option<Endpoint>> {
        let endpoint = |address| Endpoint::new("--listen", address, self.key_file.as_deref());
        self.listen.as_deref().map(endpoint).transpose()
    }
}

/// Opens the port and tells its address, even under `--quiet`.
pub fn listen(
    endpoint: Endpoint,
    flowgraph: &Flowgraph,
    keeps_files: bool,
    console: &Console,
) -> Result<Listener> {
    let listener = Listener::open(endpoint, &flowgraph.control_plan()?, keeps_files || console.json)?;
    let address = listener.address().to_string();
    console.report(
        format!("listening for terminals on {address}"),
        || json!({"type": "listening", "address": address}),
    )?;
    Ok(listener)
}

#[derive(Args)]
pub struct JoinArgs {
    /// Be one terminal of the base station at this address, which steers it and has lost packets sent again
    #[arg(long, value_name = "HOST:PORT", requires = "freq", help_heading = HEADING)]
    #[arg(conflicts_with_all = ["impair", "frames", "start_at"])]
    join: Option<String>,
    /// The secret shared with the base station; any address but loopback needs one
    #[arg(long, value_name = "FILE", requires = "join", help_heading = HEADING)]
    key_file: Option<PathBuf>,
    /// Give up after this much signal with no progress [default: 10]
    #[arg(long, value_name = "S", value_parser = args::positive, requires = "join", help_heading = HEADING)]
    patience: Option<f64>,
}

impl JoinArgs {
    /// Opens nothing but the key's file.
    pub fn endpoint(&self) -> Result<Option<Endpoint>> {
        let endpoint = |address| Endpoint::new("--join", address, self.key_file.as_deref());
        self.join.as_deref().map(endpoint).transpose()
    }

    pub fn patience_seconds(&self) -> f64 {
        self.patience.unwrap_or(PATIENCE_SECONDS)
    }
}

#[derive(Args)]
pub struct SteerArgs {
    /// Give each terminal its own crystal and start, and run the loop of rx --listen and tx --join
    #[arg(long, conflicts_with = "radio", help_heading = HEADING)]
    steer: bool,
    /// How long a control message takes to act on a terminal's signal
    #[arg(long, value_name = "S", value_parser = delay, default_value = "0.26")]
    #[arg(requires = "steer", help_heading = HEADING)]
    control_delay: f64,
    /// The share of the control messages that are lost
    #[arg(long, value_name = "P", value_parser = loss, default_value = "0.1")]
    #[arg(requires = "steer", help_heading = HEADING)]
    control_loss: f64,
}

impl SteerArgs {
    /// None without `--steer`.
    pub fn network(&self) -> Option<Network> {
        self.steer.then_some(Network { delay_seconds: self.control_delay, loss: self.control_loss })
    }

    /// The flowgraph for a steered simulation. OFCDM's presets have terminals that move, which feedback
    /// cannot follow, so they stand still unless the user says otherwise.
    pub fn load(&self, name: &str, assignments: &[String], receiver: &str) -> Result<Flowgraph> {
        let is_ofcdm_preset = name.starts_with("ofcdm") && presets::text(name).is_some();
        let still = is_ofcdm_preset.then(|| "channel.speed_kmh=0".to_owned());
        let flowgraph = Flowgraph::load_with(name, &[still.as_slice(), assignments].concat())?;
        let replaced =
            REPLACED_KEYS.map(|key| (key, "with --steer, each terminal's crystal and the loop decide that"));
        // A crystal's error is a share of the carrier, whatever else there is.
        let others: Vec<_> =
            assignments.iter().filter(|it| !it.starts_with("channel.carrier_hz")).cloned().collect();
        Usage { replaced: &replaced, ..Usage::simulation(ChannelUse::All, &[receiver]) }
            .check(&flowgraph, &others)?;
        Ok(flowgraph)
    }
}

fn up_to(text: &str, most: f64) -> std::result::Result<f64, String> {
    let value = Some(parse_number(text)?).filter(|value| (0.0..=most).contains(value));
    value.ok_or_else(|| format!("it must be from 0 to {most}"))
}

fn delay(text: &str) -> std::result::Result<f64, String> {
    up_to(text, MAX_DELAY_SECONDS)
}

fn loss(text: &str) -> std::result::Result<f64, String> {
    up_to(text, MAX_LOSS)
}
