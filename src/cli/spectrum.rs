//! `tutti spectrum`.

use super::args::{Overrides, Seed};
use super::console::Console;
use super::results::check_plot_name;
use crate::air::Feed;
use crate::dsp::to_db;
use crate::files::{check_writable, replace};
use crate::flowgraph::{ChannelUse, Usage};
use crate::report::spectrum::{self, Spectrum};
use crate::{Flowgraph, Result};
use clap::Args;
use serde_json::json;
use std::path::PathBuf;

const BINS_PER_SUBCARRIER: usize = 16;
/// About how much signal is averaged.
const SAMPLES: usize = 1 << 21;

/// Measure and draw the spectrum that a flowgraph's terminals send
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti spectrum oqam-async --plot spectrum.svg
  tutti spectrum oqam --versus frame.ofdm_prefix_samples=18 --plot spectrum.svg")]
pub struct SpectrumCommand {
    /// A preset's name or a flowgraph file
    flowgraph: String,
    /// Add a curve with this key changed; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    versus: Vec<String>,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    seed: Seed,
    /// Draw the curves as SVG
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    plot: Option<PathBuf>,
    /// Overwrite an existing file
    #[arg(long, help_heading = "Output")]
    force: bool,
}

impl SpectrumCommand {
    pub fn run(self, console: &Console) -> Result<()> {
        let flowgraph = self.overrides.load(&self.flowgraph)?;
        let assignments = [&self.overrides.assignments[..], &self.versus].concat();
        let usage =
            Usage::simulation(ChannelUse::None("spectrum measures what is sent, before the channel"), &[]);
        assignments.chunks(1).try_for_each(|assignment| usage.check(&flowgraph, assignment))?;
        let mut variants = vec![(flowgraph.name.clone(), flowgraph.clone())];
        for assignment in &self.versus {
            variants.push((assignment.clone(), flowgraph.with(&[assignment])?));
        }
        if let Some(path) = &self.plot {
            check_plot_name(path)?;
            check_writable(path, self.force, "--force overwrites it")?;
        }
        let mut spectra = Vec::new();
        for (label, flowgraph) in variants {
            let spectrum = self.measure(label, &flowgraph)?;
            let bandwidth = flowgraph.layout().bandwidth;
            let label = &spectrum.label;
            let bandwidth_hz = bandwidth * flowgraph.sample_rate();
            let outside_db = Some(to_db(spectrum.share_outside(bandwidth))).filter(|db| db.is_finite());
            let outside = outside_db.map_or("none".to_owned(), |db| format!("{db:.1} dB"));
            console.report(
                format!("{label}: {outside} of the power lies outside the band of {:.3} MHz", bandwidth_hz / 1e6),
                || json!({"type": "spectrum", "label": label, "bandwidth_hz": bandwidth_hz, "outside_db": outside_db}),
            )?;
            spectra.push(spectrum);
        }
        let description =
            json!({"flowgraph": flowgraph.name, "set": self.overrides.assignments, "versus": self.versus});
        self.plot.iter().try_for_each(|path| {
            replace(path, &spectrum::plot(&spectra, description.to_string()).to_string())
        })
    }

    /// Of all users' random packets, back to back, with no channel.
    fn measure(&self, label: String, flowgraph: &Flowgraph) -> Result<Spectrum> {
        let layout = flowgraph.layout();
        let mut samples = Vec::new();
        let feeds = (0..flowgraph.users()).map(|_| Feed::Random).collect();
        let frames = SAMPLES.div_ceil(layout.frame_samples) as u64;
        flowgraph.unimpaired().air(feeds, Some(frames), self.seed.value).read_to_end(&mut samples)?;
        Ok(Spectrum::of(label, &samples, flowgraph.sample_rate(), BINS_PER_SUBCARRIER * layout.fft_size))
    }
}
