//! `tutti results`, and the ways of presenting a sweep that `tutti sweep` shares with it.

use super::args;
use super::console::Console;
use crate::report::curves::{self, Metric};
use crate::settings::Choice;
use crate::sweep::Results;
use crate::{Error, Result};
use clap::Args;
use std::fs;
use std::path::{Path, PathBuf};

/// Print, plot or convert the saved results of a sweep
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti results run.jsonl --target-ber 1e-3
  tutti results run.jsonl --plot cfo.svg --metric cfo --csv run.csv")]
pub struct ResultsCommand {
    /// The file that `tutti sweep --out` wrote
    file: PathBuf,
    #[command(flatten)]
    presentation: Presentation,
}

impl ResultsCommand {
    pub fn run(self, console: &Console) -> Result<()> {
        let results = Results::read(&self.file)?;
        self.presentation.check(Some(&self.file), false)?;
        if console.json {
            console.print(curves::json_lines(&results).trim_end())?;
        }
        self.presentation.present(&results, console)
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
    /// What to plot: ber, per, cfo or channel
    #[arg(long, value_name = "NAME", value_parser = Metric::from_name, default_value = "ber", help_heading = "Output")]
    metric: Metric,
    /// Write the points as CSV
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    csv: Option<PathBuf>,
    /// Overwrite existing files
    #[arg(long, help_heading = "Output")]
    pub force: bool,
}

impl Presentation {
    /// Refuses, before any work, files that could not be written or would overwrite `results`.
    pub fn check(&self, results: Option<&Path>, resuming: bool) -> Result<()> {
        self.plot.iter().try_for_each(|path| check_plot_name(path))?;
        let mut taken: Vec<PathBuf> = results.into_iter().map(resolved).collect();
        for path in self.plot.iter().chain(&self.csv) {
            if taken.contains(&resolved(path)) {
                return Err(Error::file(path, "is named for two purposes"));
            }
            check_writable(path, self.force || resuming, "--force overwrites it")?;
            taken.push(resolved(path));
        }
        Ok(())
    }

    pub fn present(&self, results: &Results, console: &Console) -> Result<()> {
        if !console.json {
            console.print(curves::table(results))?;
        }
        for crossing in curves::crossings(results, self.target_ber) {
            console.report(&crossing, || crossing.to_json())?;
        }
        self.csv.iter().try_for_each(|path| replace(path, &curves::csv(results)))?;
        self.plot.iter().try_for_each(|path| replace(path, &curves::plot(results, self.metric).to_string()))
    }
}

fn resolved(path: &Path) -> PathBuf {
    path.canonicalize().or_else(|_| std::path::absolute(path)).unwrap_or_else(|_| path.to_owned())
}

/// Where a file's next content is prepared.
fn draft_of(path: &Path) -> PathBuf {
    resolved(path).with_added_extension(format!("{}.part", std::process::id()))
}

/// A pipe or a device, which is written to rather than replaced.
fn is_stream(path: &Path) -> bool {
    path.exists() && !path.is_file() && !path.is_dir()
}

pub fn check_plot_name(path: &Path) -> Result<()> {
    match path.extension() {
        Some(extension) if extension.eq_ignore_ascii_case("svg") => Ok(()),
        _ => Err(Error::file(path, "plots are SVG, so the name must end in .svg")),
    }
}

pub fn check_writable(path: &Path, overwrite: bool, advice: &str) -> Result<()> {
    if path.is_dir() {
        Err(Error::file(path, "is a folder"))
    } else if is_stream(path) {
        Ok(())
    } else if path.exists() && !overwrite {
        Err(Error::file(path, format!("already exists; {advice}")))
    } else {
        fs::write(draft_of(path), "")
            .and_then(|()| fs::remove_file(draft_of(path)))
            .map_err(|cause| Error::file(path, cause))
    }
}

/// Writes the whole file or leaves the old one, wherever the program is stopped.
pub fn replace(path: &Path, content: &str) -> Result<()> {
    let written = match is_stream(path) {
        true => fs::write(path, content),
        false => fs::write(draft_of(path), content).and_then(|()| fs::rename(draft_of(path), resolved(path))),
    };
    written.map_err(|cause| Error::file(path, cause))
}
