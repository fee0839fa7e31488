//! `tutti.Sweep`.

use super::stage::raise_failure_of;
use crate::flowgraph::DEFAULT_RECEIVER;
use crate::report::comparison;
use crate::report::curves::{self, Metric};
use crate::settings::Choice;
use crate::sweep::{Plan, Results, StopRule, Varied, Workers};
use crate::{Error, files};
use pyo3::prelude::*;
use std::path::{Path, PathBuf};

/// The arguments of `Flowgraph.sweep`.
pub struct Request {
    pub ebn0s_db: Vec<f64>,
    pub receivers: Option<Vec<String>>,
    pub frames: u64,
    pub errors: Option<u64>,
    pub vary: Option<(String, Vec<Varied>)>,
    pub seed: u64,
    pub workers: Option<usize>,
}

/// What a sweep has measured. Printing it gives a table.
#[pyclass(frozen, module = "tutti")]
pub struct Sweep(Results);

impl Sweep {
    pub fn run(py: Python<'_>, flowgraph: &crate::Flowgraph, request: Request) -> PyResult<Self> {
        let Request { ebn0s_db, receivers, frames, errors, vary, seed, workers } = request;
        let receivers = receivers.unwrap_or_else(|| vec![DEFAULT_RECEIVER.to_owned()]);
        let rule = StopRule::new(Some(frames), errors)?;
        let plan = Plan::new(flowgraph.clone(), receivers, seed, &ebn0s_db, vary, rule)?;
        let mut stages = Vec::new();
        for receiver in &plan.receivers {
            stages.extend(flowgraph.design(receiver)?.stage_names());
        }
        let mut results = Results::new(&plan);
        let mut outcome = Ok(());
        py.detach(|| {
            let mut workers = Workers::here(workers)?;
            for index in 0..plan.places.len() {
                let mut go_on = |_: &Results, _| {
                    outcome = Python::attach(|py| py.check_signals()).and(raise_failure_of(&stages));
                    Ok(outcome.is_ok())
                };
                plan.measure(index, &mut workers, &mut results, &mut go_on)?;
                if outcome.is_err() {
                    break;
                }
            }
            crate::Result::Ok(())
        })?;
        outcome.map(|()| Self(results))
    }
}

fn write(path: &Path, text: &str, overwrite: bool) -> PyResult<()> {
    files::check_writable(path, overwrite, "overwrite=True replaces it")?;
    Ok(files::replace(path, text)?)
}

#[pymethods]
impl Sweep {
    /// Reads what `save` or `tutti sweep --out` wrote.
    #[staticmethod]
    fn load(path: PathBuf) -> PyResult<Self> {
        Ok(Self(Results::read(&path)?))
    }

    /// One dict for each receiver at each point, with the fields of `tutti sweep --json`.
    #[getter]
    fn points<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let points: serde_json::Value =
            self.0.points.iter().map(|point| curves::point_json(&self.0, point)).collect();
        py.import("json")?.call_method1("loads", (points.to_string(),))
    }

    /// Writes the results as `tutti results` reads them.
    #[pyo3(signature = (path, *, overwrite=false))]
    fn save(&self, path: PathBuf, overwrite: bool) -> PyResult<()> {
        write(&path, &curves::json_lines(&self.0), overwrite)
    }

    /// Draws the curves as SVG. `metric` is "ber", "per", "cfo", "channel", or "ebn0" at `target_ber`.
    #[pyo3(signature = (path, *, metric="ber", target_ber=0.01, overwrite=false))]
    fn plot(&self, path: PathBuf, metric: &str, target_ber: f64, overwrite: bool) -> PyResult<()> {
        let refuse = |problem| Error::setting("metric", problem);
        let plot = comparison::plot(&[("", &self.0)], Metric::from_name(metric).map_err(refuse)?, target_ber);
        write(&path, &plot.map_err(refuse)?.to_string(), overwrite)
    }

    fn __str__(&self) -> String {
        curves::table(&self.0)
    }
}
