//! `tutti list`.

use super::console::Console;
use crate::flowgraph::presets;
use crate::report::Table;
use crate::settings::{Choice, with_si_prefix};
use crate::{Flowgraph, Result};
use clap::Args;
use serde_json::{Value, json};

/// List the built-in flowgraphs
#[derive(Args)]
#[command(after_help = "Example:\n  tutti list --json")]
pub struct List {}

impl List {
    pub fn run(self, console: &Console) -> Result<()> {
        let flowgraphs = presets::names().map(Flowgraph::load).collect::<Result<Vec<_>>>()?;
        if console.json {
            return flowgraphs.iter().try_for_each(|flowgraph| console.print(facts(flowgraph)));
        }
        let mut table = Table::new(&["preset", "users", "rate", "description"], &[0, 3]);
        for flowgraph in flowgraphs {
            let rate = with_si_prefix(flowgraph.sample_rate(), "S/s");
            table.row([flowgraph.name.clone(), flowgraph.users().to_string(), rate, flowgraph.description]);
        }
        console.print(table)
    }
}

/// What follows from a flowgraph's keys.
pub fn facts(flowgraph: &Flowgraph) -> Value {
    let layout = flowgraph.layout();
    json!({
        "type": "flowgraph",
        "name": flowgraph.name,
        "description": flowgraph.description,
        "waveform": flowgraph.kind.name(),
        "users": flowgraph.users(),
        "sample_rate": flowgraph.sample_rate(),
        "known": flowgraph.link.known.name(),
        "frame_samples": layout.frame_samples,
        "payload_bytes": layout.codec.payload_bytes(),
        "subcarrier_hz": flowgraph.sample_rate() / layout.fft_size as f64,
        "receivers": flowgraph.receivers.iter().map(|receiver| &receiver.name).collect::<Vec<_>>(),
    })
}
