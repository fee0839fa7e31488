//! `tutti results`, and the ways of presenting a sweep that `tutti sweep` shares with it.

use super::args;
use super::console::Console;
use crate::files::{check_writable, is_same_place, replace};
use crate::report::curves::{self, Metric};
use crate::report::plot::Series;
use crate::report::{comparison, own_curves};
use crate::settings::Choice;
use crate::sweep::Results;
use crate::{Error, Result};
use clap::Args;
use std::path::{Path, PathBuf};

/// Print, plot or convert the saved results of sweeps
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti results run.jsonl --target-ber 1e-3
  tutti results run.jsonl --plot cfo.svg --metric cfo --csv run.csv
  tutti results slow.jsonl fast.jsonl --plot load.svg --metric ebn0")]
pub struct ResultsCommand {
    /// Files that `tutti sweep --out` wrote; several share one plot, their curves named by file
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    presentation: Presentation,
}

impl ResultsCommand {
    pub fn run(self, console: &Console) -> Result<()> {
        let all = self.files.iter().map(|file| Results::read(file)).collect::<Result<Vec<_>>>()?;
        self.presentation.check(&self.files, false)?;
        for results in all.iter().filter(|_| console.json) {
            console.print(curves::json_lines(results).trim_end())?;
        }
        let names: Vec<_> =
            self.files.iter().map(|file| file.file_stem().unwrap_or_default().to_string_lossy()).collect();
        self.presentation.present(&names.iter().map(AsRef::as_ref).zip(&all).collect::<Vec<_>>(), console)
    }
}

#[derive(Args)]
pub struct Presentation {
    /// Report where each curve crosses this BER
    #[arg(long, value_name = "BER", value_parser = args::positive, default_value = "1e-2", help_heading = "Output")]
    target_ber: f64,
    /// Draw the curves as SVG
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    plot: Option<PathBuf>,
    /// What to plot: ber, per, cfo, channel, or ebn0 (at --target-ber, against the key of --vary)
    #[arg(long, value_name = "NAME", value_parser = Metric::from_name, default_value = "ber", help_heading = "Output")]
    metric: Metric,
    /// Also draw the curves in a CSV file of your own; may be repeated
    #[arg(long = "curve", value_name = "FILE", requires = "plot", help_heading = "Output")]
    own_curves: Vec<PathBuf>,
    /// Write the points as CSV
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    csv: Option<PathBuf>,
    /// Overwrite existing files
    #[arg(long, help_heading = "Output")]
    pub force: bool,
}

impl Presentation {
    /// Refuses, before any work, files that could not be written or would overwrite `results`.
    pub fn check(&self, results: &[PathBuf], resuming: bool) -> Result<()> {
        if self.csv.is_some() && results.len() > 1 {
            return Err(Error::setting("--csv", "takes the results of one sweep"));
        }
        self.plot.iter().try_for_each(|path| check_plot_name(path))?;
        self.own_curves.iter().try_for_each(|path| own_curves::check(path, self.metric))?;
        let mut taken: Vec<&PathBuf> = results.iter().collect();
        for path in self.plot.iter().chain(&self.csv) {
            if taken.iter().any(|other| is_same_place(path, other)) {
                return Err(Error::file(path, "is named for two purposes"));
            }
            check_writable(path, self.force || resuming, "--force overwrites it")?;
            taken.push(path);
        }
        Ok(())
    }

    /// Takes each sweep with its name.
    pub fn present(&self, sweeps: &[(&str, &Results)], console: &Console) -> Result<()> {
        for (_, results) in sweeps {
            if !console.json {
                console.print(curves::table(results))?;
            }
            for crossing in curves::crossings(results, self.target_ber) {
                console.report(&crossing, || crossing.to_json())?;
            }
            self.csv.iter().try_for_each(|path| replace(path, &curves::csv(results)))?;
        }
        let Some(path) = &self.plot else { return Ok(()) };
        let mut plot = comparison::plot(sweeps, self.metric, self.target_ber)
            .map_err(|problem| Error::setting("--plot", problem))?;
        plot.series.extend(self.read_own_curves(sweeps[0].1)?);
        plot.series.sort_by_key(Series::is_theory);
        replace(path, &plot.to_string())
    }

    fn read_own_curves(&self, beside: &Results) -> Result<Vec<Series>> {
        let read = |path: &PathBuf| own_curves::read(path, beside, self.metric);
        Ok(self.own_curves.iter().map(read).collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }
}

pub fn check_plot_name(path: &Path) -> Result<()> {
    match path.extension() {
        Some(extension) if extension.eq_ignore_ascii_case("svg") => Ok(()),
        _ => Err(Error::file(path, "plots are SVG, so the name must end in .svg")),
    }
}
