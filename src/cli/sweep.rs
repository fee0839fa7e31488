//! `tutti sweep`.

use super::args::{self, Overrides, Seed};
use super::console::Console;
use super::ranges::{Values, keyed_values, values};
use super::results::Presentation;
use crate::dsp::to_db;
use crate::files::{self, check_writable, replace};
use crate::flowgraph::{ChannelUse, DEFAULT_RECEIVER, Usage};
use crate::report::curves;
use crate::sweep::{Plan, Results, Stop, StopRule, Varied, Workers};
use crate::{Error, Result};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use std::path::PathBuf;
use std::time::{Duration, Instant};

const SAVE_INTERVAL: Duration = Duration::from_secs(1);
/// The progress bar's steps for each place.
const BAR_STEPS: u64 = 1000;

/// Measure error rates against Eb/N0 or any key
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti sweep ofdma-paper --ebn0 0:2:20 --receivers best,paper,genie --plot ber.svg
  tutti sweep ofdma-paper --ebn0 14 --vary channel.cfo_max_subcarriers=0:0.05:0.45 --frames 2k
  tutti sweep ofdma --ebn0 4:1:14 --out run.jsonl --resume")]
pub struct Sweep {
    /// A preset's name or a flowgraph file
    flowgraph: String,
    /// Eb/N0 in dB: one value, FROM:STEP:TO, or a list A,B,C [default: the flowgraph's SNR]
    #[arg(long, value_name = "RANGE", value_parser = values, allow_hyphen_values = true, required_unless_present = "vary")]
    ebn0: Option<Values>,
    /// Also vary a key, as in users=2,4,8, channel.speed_kmh=0:20:100 or link.code=1/2,ldpc-1/2
    #[arg(long, value_name = "KEY=VALUES", value_parser = keyed_values)]
    vary: Option<(String, Vec<Varied>)>,
    /// The receivers, which all hear the same frames
    #[arg(long, alias = "receiver", value_name = "A,B", value_delimiter = ',', default_value = DEFAULT_RECEIVER)]
    receivers: Vec<String>,
    /// Frames a point; exactly so many unless --errors is given too [default: at most 10000]
    #[arg(long, value_name = "N", value_parser = args::count)]
    frames: Option<u64>,
    /// End a point, after 200 frames at least, once every receiver has N frames with errors [default: 100]
    #[arg(long, value_name = "N", value_parser = args::count)]
    errors: Option<u64>,
    /// Threads; they never change a count [default: one a core]
    #[arg(long, value_name = "N", value_parser = args::workers)]
    workers: Option<usize>,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    seed: Seed,
    /// Keep the results as JSON lines, saved every second; to a pipe, at the end
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    out: Option<PathBuf>,
    /// Go on from what --out already holds
    #[arg(long, requires = "out", help_heading = "Output")]
    resume: bool,
    #[command(flatten)]
    presentation: Presentation,
}

impl Sweep {
    pub fn run(self, console: &Console) -> Result<()> {
        let plan = self.plan()?;
        self.check_overrides(&plan)?;
        let Some(mut workers) = Workers::start(&plan, self.workers.unwrap_or_else(args::cores))? else {
            return Ok(());
        };
        // A pipe or a device cannot be rewritten, so it gets the results once, at the end.
        let is_streamed =
            self.out.as_deref().is_some_and(|path| files::is_stream(path) || files::is_stdout(path));
        if is_streamed && self.resume {
            return Err(Error::setting("--resume", "needs a regular file as --out"));
        }
        let resumed = self.out.as_deref().filter(|path| self.resume && path.exists());
        self.presentation.check(self.out.as_slice(), resumed.is_some())?;
        let advice = "--resume goes on from it, --force overwrites it";
        self.out
            .iter()
            .try_for_each(|path| check_writable(path, self.resume || self.presentation.force, advice))?;
        let mut results =
            resumed.map_or_else(|| Ok(Results::new(&plan)), |path| Results::resume(path, &plan))?;
        if console.json {
            console.print(curves::heading_json(&results))?;
        }

        let bar = ProgressBar::new(BAR_STEPS * plan.places.len() as u64);
        bar.set_style(
            ProgressStyle::with_template("{elapsed} {wide_bar} {msg}")
                .unwrap_or(ProgressStyle::default_bar()),
        );
        let save = |results: &Results| {
            self.out.iter().try_for_each(|path| replace(path, &curves::json_lines(results)))
        };
        let mut saved = Instant::now();
        let mut finished = 0;
        for (index, place) in plan.places.iter().enumerate().take_while(|_| !console.stop_requested()) {
            let mut progress = |results: &Results, frames: u64| {
                bar.set_position(
                    BAR_STEPS * index as u64
                        + (BAR_STEPS as f64 * frames as f64 / plan.rule.max_frames as f64) as u64,
                );
                bar.set_message(format!(
                    "point {} of {}, {} dB, {frames} frames",
                    index + 1,
                    plan.places.len(),
                    place.ebn0_db
                ));
                if saved.elapsed() > SAVE_INTERVAL && !is_streamed {
                    save(results)?;
                    saved = Instant::now();
                }
                Ok(!console.stop_requested())
            };
            let points = plan.measure(index, &mut workers, &mut results, &mut progress)?.to_vec();
            finished += usize::from(points[0].stop != Stop::Interrupted);
            if console.json {
                bar.suspend(|| {
                    points.iter().try_for_each(|point| console.print(curves::point_json(&results, point)))
                })?;
            }
        }
        bar.finish_and_clear();
        save(&results)?;
        if finished < plan.places.len() {
            console.mark_cut_short();
            match self.out {
                Some(_) => tracing::warn!("interrupted; the same command with --resume goes on from here"),
                None => tracing::warn!("interrupted; a sweep with --out FILE can be resumed"),
            }
        }
        self.presentation.present(&[("", &results)], console)
    }

    fn check_overrides(&self, plan: &Plan) -> Result<()> {
        let varied = plan.assignment_at(&plan.places[0]);
        let assignments: Vec<_> = self.overrides.assignments.iter().cloned().chain(varied).collect();
        let receivers: Vec<_> = self.receivers.iter().map(String::as_str).collect();
        let mut replaced = vec![("channel.redraw", "a sweep draws a new channel for every frame")];
        replaced.extend(self.ebn0.as_ref().map(|_| ("channel.snr_db", "--ebn0 sets the SNR")));
        let usage = Usage { replaced: &replaced, ..Usage::simulation(ChannelUse::All, &receivers) };
        usage.check(&plan.flowgraph_at(&plan.places[0])?, &assignments)
    }

    fn plan(&self) -> Result<Plan> {
        let flowgraph = self.overrides.load(&self.flowgraph)?;
        let own_ebn0_db = -to_db(flowgraph.channel.noise_power) - flowgraph.layout().snr_over_ebn0_db();
        let ebn0s_db = match &self.ebn0 {
            Some(Values(values)) => values.clone(),
            None if own_ebn0_db.is_finite() => vec![(own_ebn0_db * 100.0).round() / 100.0],
            None => {
                return Err(Error::setting("--ebn0", "is needed, since the flowgraph has no channel.snr_db"));
            }
        };
        let rule = StopRule::new(self.frames, self.errors)?;
        Plan::new(flowgraph, self.receivers.clone(), self.seed.value, &ebn0s_db, self.vary.clone(), rule)
    }
}
