//! `tutti show`.

use super::args::Overrides;
use super::console::Console;
use super::list::facts;
use crate::{Flowgraph, Result};
use clap::Args;

/// Check a flowgraph and print it, ready to be saved and edited
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti show ofdma > mine.toml
  tutti show ofdma --set users=8 --set link.modulation=16qam")]
pub struct Show {
    /// A preset's name or a flowgraph file
    flowgraph: String,
    #[command(flatten)]
    overrides: Overrides,
}

impl Show {
    pub fn run(self, console: &Console) -> Result<()> {
        let flowgraph = self.overrides.load(&self.flowgraph)?;
        // The comments are kept unless overrides may have made them untrue.
        let text = if self.overrides.assignments.is_empty() {
            Flowgraph::text(&self.flowgraph)?
        } else {
            flowgraph.table.to_string()
        };
        let (layout, payload_bytes) = (flowgraph.layout(), flowgraph.layout().codec.payload_bytes());
        let frame_seconds = layout.frame_samples as f64 / flowgraph.sample_rate();
        tracing::info!(
            "a frame of {} samples ({:.3} ms) carries {payload_bytes} bytes a user: {:.1} kbit/s each",
            layout.frame_samples,
            frame_seconds * 1e3,
            8e-3 * payload_bytes as f64 / frame_seconds,
        );
        console.report(text.trim_end(), || {
            let mut facts = facts(&flowgraph);
            facts["settings"] = serde_json::json!(flowgraph.table);
            facts
        })
    }
}
