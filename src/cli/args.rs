//! Flags and value parsers that several commands share.

use crate::flowgraph::DEFAULT_RECEIVER;
use crate::settings::parse_number;
use crate::{Flowgraph, Result};
use clap::Args;

const MAX_WORKERS: u64 = 256;
/// More workers than this only add latency to a single stream.
const MAX_DEFAULT_WORKERS: usize = 8;
/// The largest count that a number with a prefix can give exactly.
const MAX_COUNT: u64 = 1 << 53;

#[derive(Args)]
pub struct Overrides {
    /// Override a key of the flowgraph, as in channel.snr_db=12; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE")]
    pub assignments: Vec<String>,
}

impl Overrides {
    pub fn load(&self, flowgraph: &str) -> Result<Flowgraph> {
        Flowgraph::load_with(flowgraph, &self.assignments)
    }
}

#[derive(Args)]
pub struct Seed {
    /// The seed of all randomness
    #[arg(long = "seed", id = "seed", value_name = "N", default_value_t = 1)]
    pub value: u64,
}

#[derive(Args)]
pub struct ReceiverArgs {
    /// Which of the flowgraph's receivers to run
    #[arg(long = "receiver", value_name = "NAME", default_value = DEFAULT_RECEIVER)]
    pub name: String,
    /// Threads that decode [default: one a core, up to 8]
    #[arg(long, value_name = "N", value_parser = workers)]
    workers: Option<usize>,
}

impl ReceiverArgs {
    pub fn workers(&self) -> usize {
        self.workers.unwrap_or(cores().min(MAX_DEFAULT_WORKERS))
    }
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

pub fn workers(text: &str) -> std::result::Result<usize, String> {
    whole_number(text, MAX_WORKERS).map(|count| count as usize)
}

/// A whole number from 1 up.
pub fn count(text: &str) -> std::result::Result<u64, String> {
    whole_number(text, MAX_COUNT)
}

fn whole_number(text: &str, most: u64) -> std::result::Result<u64, String> {
    match parse_number(text)? {
        value if value.fract() == 0.0 && (1.0..=most as f64).contains(&value) => Ok(value as u64),
        _ => Err(format!("it must be a whole number from 1 to {most}")),
    }
}

pub fn positive(text: &str) -> std::result::Result<f64, String> {
    Some(parse_number(text)?).filter(|&value| value > 0.0).ok_or_else(|| "it must be above 0".to_owned())
}
