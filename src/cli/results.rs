//! `tutti results`, and the ways of presenting a sweep that `tutti sweep` shares with it.

use super::args;
use super::console::Console;
use crate::report::comparison;
use crate::report::curves::{self, Metric};
use crate::settings::Choice;
use crate::sweep::Results;
use crate::{Error, Result};
use clap::Args;
use std::fs;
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
        let mut taken: Vec<PathBuf> = results.iter().map(|path| resolved(path)).collect();
        for path in self.plot.iter().chain(&self.csv) {
            if taken.contains(&resolved(path)) {
                return Err(Error::file(path, "is named for two purposes"));
            }
            check_writable(path, self.force || resuming, "--force overwrites it")?;
            taken.push(resolved(path));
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
        let plot = comparison::plot(sweeps, self.metric, self.target_ber)
            .map_err(|problem| Error::setting("--plot", problem))?;
        replace(path, &plot.to_string())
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
