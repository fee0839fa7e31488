//! `tutti.Flowgraph`.

use super::arrays::{self, Vector};
use super::errors::interruptible;
use super::own_signals;
use super::receiver::Receiver;
use super::sweep::{Request, Sweep};
use super::truth::Truth;
use crate::air::Air;
use crate::dsp::Complex32;
use crate::settings::Choice;
use crate::stream::{Chunk, SampleSource};
use crate::sweep::{MAX_PLACES, Varied};
use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyDict, PyString};
use std::path::PathBuf;

/// A checked description of one link: its frame, its users, a simulated channel and named receivers.
#[pyclass(frozen, module = "tutti")]
pub struct Flowgraph(crate::Flowgraph);

/// The names of the built-in flowgraphs.
#[pyfunction]
pub fn presets() -> Vec<&'static str> {
    crate::flowgraph::presets::names().collect()
}

/// A Python value as a flowgraph file writes it.
fn to_toml(value: &Bound<'_, PyAny>) -> PyResult<toml::Value> {
    if value.hasattr("tolist")? {
        to_toml(&value.call_method0("tolist")?)
    } else if value.is_instance_of::<PyBool>() {
        Ok(value.extract::<bool>()?.into())
    } else if value.is_instance_of::<PyString>() {
        Ok(value.extract::<String>()?.into())
    } else if let Ok(whole) = value.extract::<i64>() {
        Ok(whole.into())
    } else if let Ok(real) = value.extract::<f64>() {
        Ok(real.into())
    } else {
        // Through JSON, which refuses other types and lists that hold themselves.
        let text: String = value.py().import("json")?.call_method1("dumps", (value,))?.extract()?;
        serde_json::from_str(&text).map_err(|cause| crate::Error::setting("overrides", cause).into())
    }
}

fn assignments(overrides: Option<&Bound<'_, PyAny>>) -> PyResult<Vec<String>> {
    let Some(overrides) = overrides else { return Ok(Vec::new()) };
    let Ok(table) = overrides.cast::<PyDict>() else { return overrides.extract() };
    table.iter().map(|(key, value)| Ok(format!("{key}={}", to_toml(&value)?))).collect()
}

fn varied(values: &Bound<'_, PyAny>) -> PyResult<Vec<Varied>> {
    let value = |value: PyResult<Bound<'_, PyAny>>| {
        Ok(match to_toml(&value?)? {
            toml::Value::Integer(whole) => Varied::Number(whole as f64),
            toml::Value::Float(real) => Varied::Number(real),
            toml::Value::String(text) => Varied::Text(text),
            other => Varied::Text(other.to_string()),
        })
    };
    values.try_iter()?.take(MAX_PLACES + 1).map(value).collect()
}

fn messages(objects: Vec<Bound<'_, PyAny>>) -> PyResult<Vec<Vec<u8>>> {
    let bytes = |object: &Bound<'_, PyAny>| match object.extract::<String>() {
        Ok(text) => Ok(text.into_bytes()),
        Err(_) => pyo3::types::PyMemoryView::from(object)?.call_method0("tobytes")?.extract(),
    };
    objects.iter().map(bytes).collect()
}

fn read_all<'py>(py: Python<'py>, air: &mut Air) -> PyResult<Vector<'py, Complex32>> {
    let mut samples = Vec::new();
    let mut chunk = Chunk::default();
    interruptible(py, || {
        let has_more = air.read(&mut chunk)?;
        samples.extend_from_slice(&chunk.samples);
        Ok(has_more)
    })?;
    Ok(PyArray1::from_vec(py, samples))
}

impl Flowgraph {
    fn with_truth<'py>(
        &self,
        py: Python<'py>,
        mut air: Air,
        has_packets: bool,
    ) -> PyResult<(Vector<'py, Complex32>, Vec<Truth>)> {
        let sent = air.sent_frames();
        let samples = read_all(py, &mut air)?;
        Ok((
            samples,
            sent.try_iter().map(|(user, sent)| Truth::new(&self.0, user, sent, has_packets)).collect(),
        ))
    }
}

#[pymethods]
impl Flowgraph {
    /// Loads a preset by its name, or else a file. `overrides` are like `--set`: a dict such as
    /// `{"channel.snr_db": 12}`, or a list such as `["channel.snr_db=12"]`.
    #[staticmethod]
    #[pyo3(signature = (preset_or_path, overrides=None))]
    fn load(py: Python<'_>, preset_or_path: PathBuf, overrides: Option<&Bound<'_, PyAny>>) -> PyResult<Self> {
        let assignments = assignments(overrides)?;
        let name = preset_or_path.to_string_lossy();
        Ok(Self(py.detach(|| crate::Flowgraph::load_with(&name, &assignments))?))
    }

    /// Samples per second.
    #[getter]
    fn sample_rate(&self) -> f64 {
        self.0.sample_rate()
    }

    /// How many users share the link.
    #[getter]
    fn users(&self) -> usize {
        self.0.users()
    }

    /// "ofdma", "idma", "oqam" or "ofcdm".
    #[getter]
    fn waveform(&self) -> &'static str {
        self.0.kind.name()
    }

    /// From one frame's start to the next, back to back.
    #[getter]
    fn frame_samples(&self) -> usize {
        self.0.layout().frame_samples
    }

    /// What one packet carries.
    #[getter]
    fn payload_bytes(&self) -> usize {
        self.0.layout().codec.payload_bytes()
    }

    /// One user's bits in one frame.
    #[getter]
    fn coded_bits(&self) -> usize {
        self.0.layout().codec.coded_bits()
    }

    /// The receivers' names, "best" first.
    #[getter]
    fn receivers(&self) -> Vec<&str> {
        self.0.receiver_names()
    }

    /// The names of a receiver's stages, in order.
    #[pyo3(signature = (receiver="best"))]
    fn stages(&self, receiver: &str) -> PyResult<Vec<&str>> {
        Ok(self.0.stages(receiver)?)
    }

    /// A receiver for samples at `sample_rate`. With `details`, each reception has its soft bits,
    /// symbols and channel. One that must be told the truth, such as "genie", runs only in a sweep.
    #[pyo3(signature = (name="best", *, details=false))]
    fn receiver(&self, name: &str, details: bool) -> PyResult<Receiver> {
        let receiver = if details { self.0.detailed_receiver(name) } else { self.0.receiver(name) }?;
        Ok(Receiver::new(receiver, self.0.design(name)?.stage_names()))
    }

    /// The sum of what the terminals send when user k has `messages[k]`, with no channel.
    #[pyo3(signature = (messages, seed=1))]
    fn transmit<'py>(
        &self,
        py: Python<'py>,
        messages: Vec<Bound<'py, PyAny>>,
        seed: u64,
    ) -> PyResult<Vector<'py, Complex32>> {
        read_all(py, &mut self.0.unimpaired().air_with_messages(&self::messages(messages)?, seed)?)
    }

    /// The samples that arrive when user k sends `messages[k]` through the flowgraph's channel.
    #[pyo3(signature = (messages, seed=1))]
    fn simulate<'py>(
        &self,
        py: Python<'py>,
        messages: Vec<Bound<'py, PyAny>>,
        seed: u64,
    ) -> PyResult<Vector<'py, Complex32>> {
        read_all(py, &mut self.0.air_with_messages(&self::messages(messages)?, seed)?)
    }

    /// The same samples as `simulate`, and the truth about each packet in them.
    #[pyo3(signature = (messages, seed=1))]
    fn simulate_with_truth<'py>(
        &self,
        py: Python<'py>,
        messages: Vec<Bound<'py, PyAny>>,
        seed: u64,
    ) -> PyResult<(Vector<'py, Complex32>, Vec<Truth>)> {
        self.with_truth(py, self.0.air_with_messages(&self::messages(messages)?, seed)?, true)
    }

    /// Sends `signals[k]` through user k's channel, in pieces of `frame_samples`, and returns what
    /// arrives and the truth about each piece. The noise is set for signals at the level of `transmit`.
    #[pyo3(signature = (signals, seed=1))]
    fn apply_channel<'py>(
        &self,
        py: Python<'py>,
        signals: Vec<Bound<'py, PyAny>>,
        seed: u64,
    ) -> PyResult<(Vector<'py, Complex32>, Vec<Truth>)> {
        let signals =
            signals.iter().map(|signal| arrays::vector("signals", signal)).collect::<PyResult<_>>()?;
        self.with_truth(py, own_signals::air(&self.0, signals, seed)?, false)
    }

    /// Error rates against Eb/N0, as `tutti sweep` measures them: all `receivers` hear the same
    /// frames. A point has `frames` frames, or with `errors` ends once every receiver has that many
    /// frames with errors. `vary` is a key and its values.
    #[pyo3(signature = (ebn0_db, receivers=None, *, frames=1000, errors=None, vary=None, seed=1, workers=None))]
    #[expect(clippy::too_many_arguments, reason = "they are Python's keywords")]
    fn sweep(
        &self,
        py: Python<'_>,
        ebn0_db: &Bound<'_, PyAny>,
        receivers: Option<Vec<String>>,
        frames: u64,
        errors: Option<u64>,
        vary: Option<(String, Bound<'_, PyAny>)>,
        seed: u64,
        workers: Option<usize>,
    ) -> PyResult<Sweep> {
        let ebn0s_db =
            arrays::vector("ebn0_db", &py.import("numpy")?.call_method1("atleast_1d", (ebn0_db,))?)?;
        let vary = vary.map(|(key, values)| varied(&values).map(|values| (key, values))).transpose()?;
        Sweep::run(py, &self.0, Request { ebn0s_db, receivers, frames, errors, vary, seed, workers })
    }

    fn __repr__(&self) -> String {
        format!("<Flowgraph {}: {}, {} users>", self.0.name, self.waveform(), self.users())
    }
}
