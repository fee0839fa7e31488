//! `tutti show`.

use super::args::Overrides;
use super::console::Console;
use super::list::facts;
use crate::flowgraph::ReceiverDesign;
use crate::waveform::stage::Maker;
use crate::{Flowgraph, Result};
use clap::Args;

const DRAWING_TITLE: &str = "# The receivers as wired above, with what each stage hands on:";

/// Check a flowgraph and print it with its receivers' chains, ready to be saved and edited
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
        let layout = flowgraph.layout();
        let payload_bytes = flowgraph.layout().codec.payload_bytes();
        let frame_seconds = layout.frame_samples as f64 / flowgraph.sample_rate();
        tracing::info!(
            "a frame of {} samples ({:.3} ms) carries {payload_bytes} bytes a user: {:.1} kbit/s each",
            layout.frame_samples,
            frame_seconds * 1e3,
            8e-3 * payload_bytes as f64 / frame_seconds,
        );
        // A saved copy of this output may be shown again.
        let text = without_drawing(&text);
        console.report(format!("{text}\n\n{}", draw_chains(&flowgraph)), || {
            let mut facts = facts(&flowgraph);
            facts["settings"] = serde_json::json!(flowgraph.table);
            let chain = |receiver: &ReceiverDesign| (receiver.name.clone(), receiver.stage_names().into());
            facts["stages"] = serde_json::Value::Object(flowgraph.receivers.iter().map(chain).collect());
            facts
        })
    }
}

fn without_drawing(text: &str) -> &str {
    let is_comments = |rest: &str| rest.lines().all(|line| line.is_empty() || line.starts_with('#'));
    text.split_once(DRAWING_TITLE)
        .filter(|(_, rest)| is_comments(rest))
        .map_or(text, |(file, _)| file)
        .trim_end()
}

/// As comments, so that the output stays a flowgraph file.
fn draw_chains(flowgraph: &Flowgraph) -> String {
    let makers = flowgraph.receivers.iter().flat_map(|receiver| &receiver.chain);
    let width = makers.map(|stage| stage.name().chars().count()).max().unwrap_or(0);
    let mut lines = vec![DRAWING_TITLE.to_owned()];
    for receiver in &flowgraph.receivers {
        lines.push(format!("#\n# {}: source > front end > frame sync", receiver.name));
        let line = |stage: &Maker| format!("#   > {:width$}   {}", stage.name(), stage.output_name());
        lines.extend(receiver.chain.iter().map(line));
    }
    lines.join("\n")
}
