//! `tutti.Receiver`, and what it returns.

use super::arrays::{self, Vector};
use super::errors::RunError;
use super::stage::raise_failure_of;
use crate::dsp::Complex32;
use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard};

/// Ctrl-C is looked for after this many samples.
const STEP_SAMPLES: usize = 1 << 17;

/// Decodes a stream of samples. The result does not depend on how the stream is cut.
#[pyclass(frozen, module = "tutti")]
pub struct Receiver {
    state: Mutex<State>,
    stages: Vec<&'static str>,
}

struct State {
    receiver: crate::Receiver,
    /// Kept for the next call if this one ends in an exception.
    heard: Vec<crate::Reception>,
}

impl Receiver {
    pub fn new(receiver: crate::Receiver, stages: Vec<&'static str>) -> Self {
        Self { state: Mutex::new(State { receiver, heard: Vec::new() }), stages }
    }

    fn lock(&self) -> PyResult<MutexGuard<'_, State>> {
        self.state
            .try_lock()
            .map_err(|_| RunError::new_err("this receiver is busy; give each thread its own"))
    }
}

#[pymethods]
impl Receiver {
    /// Takes more of the stream, and returns what it completes.
    fn process(&self, py: Python<'_>, samples: &Bound<'_, PyAny>) -> PyResult<Vec<Reception>> {
        let samples = arrays::contiguous::<Complex32>("samples", samples, 1)?;
        let State { receiver, heard } = &mut *self.lock()?;
        for step in samples.as_slice()?.chunks(STEP_SAMPLES) {
            // A copy, since another thread may write to the array while the GIL is released.
            let step = step.to_vec();
            heard.extend(py.detach(|| receiver.process(&step)));
            raise_failure_of(&self.stages)?;
            py.check_signals()?;
        }
        Ok(heard.drain(..).map(Reception).collect())
    }

    /// Ends the stream and returns its last frames. The receiver is then ready for another.
    fn finish(&self, py: Python<'_>) -> PyResult<Vec<Reception>> {
        let State { receiver, heard } = &mut *self.lock()?;
        heard.extend(py.detach(|| receiver.finish()));
        raise_failure_of(&self.stages)?;
        Ok(heard.drain(..).map(Reception).collect())
    }
}

/// One user's part of one frame.
#[pyclass(frozen, eq, module = "tutti")]
#[derive(PartialEq)]
pub struct Reception(crate::Reception);

#[pymethods]
impl Reception {
    /// Counted from 0.
    #[getter]
    fn user(&self) -> usize {
        self.0.user
    }

    /// The packet's number; None if its CRC failed.
    #[getter]
    fn seq(&self) -> Option<u32> {
        self.0.seq
    }

    /// About where in the stream the frame begins.
    #[getter]
    fn sample(&self) -> u64 {
        self.0.sample
    }

    /// Whether the packet arrived intact.
    #[getter]
    fn crc_ok(&self) -> bool {
        self.0.crc_ok()
    }

    /// The user's energy per subcarrier over the noise's.
    #[getter]
    fn snr_db(&self) -> Option<f32> {
        self.0.snr_db
    }

    /// The user's whole carrier offset; positive if it arrives above the centre.
    #[getter]
    fn cfo_hz(&self) -> Option<f64> {
        self.0.cfo_hz
    }

    /// Empty if the CRC failed.
    #[getter]
    fn payload<'py>(&self, py: Python<'py>) -> Bound<'py, PyBytes> {
        PyBytes::new(py, &self.0.payload)
    }

    /// None unless the receiver was made with `details=True`.
    #[getter]
    fn details(&self) -> Option<Details> {
        self.0.details.clone().map(|details| Details(*details))
    }

    fn __repr__(&self) -> String {
        let crate::Reception { user, seq, sample, payload, .. } = &self.0;
        let packet = seq.map_or("damaged".to_owned(), |seq| format!("seq {seq}, {} bytes", payload.len()));
        format!("<Reception of user {user} at sample {sample}: {packet}>")
    }
}

/// What a receiver has found out about one packet: one row of each file of `--dump`.
#[pyclass(frozen, module = "tutti")]
pub struct Details(crate::Details);

fn unless_empty<'py, T: numpy::Element>(py: Python<'py>, values: &[T]) -> Option<Vector<'py, T>> {
    (!values.is_empty()).then(|| PyArray1::from_slice(py, values))
}

#[pymethods]
impl Details {
    /// The detector's soft bits, in the order in which the frame carries them; positive means 0.
    #[getter]
    fn llr<'py>(&self, py: Python<'py>) -> Vector<'py, f32> {
        PyArray1::from_slice(py, self.0.soft_bits())
    }

    /// Every equalised data symbol; None if the detector gives none.
    #[getter]
    fn symbols<'py>(&self, py: Python<'py>) -> Option<Vector<'py, Complex32>> {
        unless_empty(py, self.0.symbols())
    }

    /// The estimate at `frequencies_hz`, with an arbitrary common phase; None if there is none.
    #[getter]
    fn channel<'py>(&self, py: Python<'py>) -> Option<Vector<'py, Complex32>> {
        unless_empty(py, self.0.channel())
    }

    /// The user's subcarriers, rising, from the carrier; None without a channel estimate.
    #[getter]
    fn frequencies_hz<'py>(&self, py: Python<'py>) -> Option<Vector<'py, f64>> {
        unless_empty(py, self.0.frequencies_hz())
    }

    /// How long after the start that frame sync found this user arrives.
    #[getter]
    fn delay_samples(&self) -> f64 {
        self.0.delay_samples()
    }

    /// The symbols' mean squared distance from the nearest point.
    #[getter]
    fn evm_db(&self) -> Option<f64> {
        self.0.evm_db()
    }

    /// How many times a detector went over this user's data.
    #[getter]
    fn iterations(&self) -> usize {
        self.0.iterations()
    }

    /// The filters' states, step by step.
    #[getter]
    fn trajectories<'py>(&self, py: Python<'py>) -> BTreeMap<&str, Vector<'py, f32>> {
        self.0.trajectories().map(|(name, steps)| (name, PyArray1::from_slice(py, steps))).collect()
    }
}
