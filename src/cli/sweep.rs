//! `tutti sweep`.

use super::args::{self, Overrides, Seed};
use super::console::Console;
use super::results::Presentation;
use crate::dsp::to_db;
use crate::files::{self, check_writable, replace};
use crate::flowgraph::{ChannelUse, DEFAULT_RECEIVER, Usage};
use crate::report::curves;
use crate::settings::parse_number;
use crate::sweep::{Place, Plan, Results, Stop, StopRule, Workers};
use crate::{Error, Result};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use std::path::PathBuf;
use std::time::{Duration, Instant};

const MAX_PLACES: usize = 10_000;
const DEFAULT_FRAME_ERRORS: u64 = 100;
const DEFAULT_MAX_FRAMES: u64 = 10_000;
const MIN_FRAMES: u64 = 200;
const SAVE_INTERVAL: Duration = Duration::from_secs(1);
/// The progress bar's steps for each place.
const BAR_STEPS: u64 = 1000;

/// Measure error rates against Eb/N0 or any numeric key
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
    /// Also vary a numeric key, as in users=2,4,8 or channel.speed_kmh=0:20:100
    #[arg(long, value_name = "KEY=RANGE", value_parser = keyed_values)]
    vary: Option<(String, Values)>,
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

#[derive(Clone, Debug, PartialEq)]
struct Values(Vec<f64>);

fn values(text: &str) -> std::result::Result<Values, String> {
    let mut values = Vec::new();
    for part in text.split(',') {
        let (from, step, to) =
            match part.split(':').map(parse_number).collect::<std::result::Result<Vec<_>, _>>()?[..] {
                [value] => (value, 1.0, value),
                [from, step, to] if step != 0.0 && (to - from) / step >= 0.0 => (from, step, to),
                [_, _, _] => {
                    return Err(format!("the step of {part} does not lead from its start to its end"));
                }
                _ => return Err(format!("{part} is neither a number nor FROM:STEP:TO")),
            };
        let count = ((to - from) / step + 1e-9).floor() + 1.0;
        if values.len() as f64 + count > MAX_PLACES as f64 {
            return Err(format!("that is more than {MAX_PLACES} points"));
        }
        for index in 0..count as u32 {
            // Rounded, so that steps of 0.1 give 0.3 and not 0.30000000000000004.
            let value = Some(from + f64::from(index) * step)
                .filter(|value| index == 0 || value.abs() > 1e-9 * step.abs());
            let value = parse_number(&format!("{:.12e}", value.unwrap_or(0.0)))?;
            values.extend(Some(value).filter(|value| !values.contains(value)));
        }
    }
    Ok(Values(values))
}

fn keyed_values(text: &str) -> std::result::Result<(String, Values), String> {
    match text.split_once('=').map(|(key, range)| (key.trim(), range)) {
        Some(("channel.snr_db", _)) => Err("--ebn0 sets the SNR".to_owned()),
        Some((key, range)) => Ok((key.to_owned(), values(range)?)),
        None => Err("it must be KEY=RANGE, as in users=2,4,8".to_owned()),
    }
}

impl Sweep {
    pub fn run(self, console: &Console) -> Result<()> {
        let plan = self.plan()?;
        self.check_overrides(&plan)?;
        plan.check()?;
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
        let varied = plan.key.iter().zip(plan.places[0].value).map(|(key, value)| format!("{key}={value}"));
        let assignments: Vec<_> = self.overrides.assignments.iter().cloned().chain(varied).collect();
        let receivers: Vec<_> = self.receivers.iter().map(String::as_str).collect();
        let mut replaced = vec![("channel.redraw", "a sweep draws a new channel for every frame")];
        replaced.extend(self.ebn0.as_ref().map(|_| ("channel.snr_db", "--ebn0 sets the SNR")));
        let usage = Usage { replaced: &replaced, ..Usage::simulation(ChannelUse::All, &receivers) };
        usage.check(&plan.flowgraph_at(plan.places[0])?, &assignments)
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
        let values: Vec<_> = self
            .vary
            .as_ref()
            .map_or(vec![None], |(_, Values(values))| values.iter().copied().map(Some).collect());
        if values.len() * ebn0s_db.len() > MAX_PLACES {
            return Err(Error::setting(
                "--vary",
                format!("with --ebn0 it makes more than {MAX_PLACES} points"),
            ));
        }
        if let Some(twice) =
            (1..self.receivers.len()).find(|&index| self.receivers[..index].contains(&self.receivers[index]))
        {
            return Err(Error::setting("--receivers", format!("{} is named twice", self.receivers[twice])));
        }
        Ok(Plan {
            flowgraph,
            receivers: self.receivers.clone(),
            seed: self.seed.value,
            key: self.vary.as_ref().map(|(key, _)| key.clone()),
            places: values
                .iter()
                .flat_map(|&value| ebn0s_db.iter().map(move |&ebn0_db| Place { ebn0_db, value }))
                .collect(),
            rule: StopRule {
                max_frames: self.frames.unwrap_or(DEFAULT_MAX_FRAMES),
                frame_errors: self.errors.or(self.frames.is_none().then_some(DEFAULT_FRAME_ERRORS)),
                min_frames: MIN_FRAMES,
            },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_include_both_ends_and_hold_round_numbers() {
        assert_eq!(values("-0.3:0.1:0.3,5").unwrap().0, [-0.3, -0.2, -0.1, 0.0, 0.1, 0.2, 0.3, 5.0]);
        assert_eq!(values("10:-4:0,6").unwrap().0, [10.0, 6.0, 2.0]);
        assert_eq!(values("1M:1M:2M").unwrap().0, [1e6, 2e6]);
    }

    #[test]
    fn ranges_that_never_end_are_refused() {
        for text in ["0:0:1", "0:-1:5", "0:1e-9:1", "0:5", "", "1,,2"] {
            assert!(values(text).is_err(), "{text}");
        }
    }
}
