//! `tutti.Truth`.

use super::arrays::{self, Vector};
use crate::air::Sent;
use crate::dsp::{Complex32, ZERO, phasor};
use crate::link::Codec;
use numpy::PyArray1;
use pyo3::prelude::*;
use std::sync::Arc;

/// What the simulator did to one user's frame.
#[pyclass(frozen, module = "tutti")]
pub struct Truth {
    /// Counted from 0.
    #[pyo3(get)]
    user: usize,
    sent: Sent,
    sample_rate: f64,
    /// None where the samples were the caller's own.
    codec: Option<Arc<Codec>>,
}

impl Truth {
    pub fn new(flowgraph: &crate::Flowgraph, user: usize, sent: Sent, has_packet: bool) -> Self {
        let codec = has_packet.then(|| flowgraph.layout().codec.clone());
        Self { user, sent, sample_rate: flowgraph.sample_rate(), codec }
    }
}

#[pymethods]
impl Truth {
    /// Where in the stream the first path arrives.
    #[getter]
    fn sample(&self) -> f64 {
        self.sent.arrival_sample(self.user).unwrap_or(f64::NAN)
    }

    /// The whole carrier offset, as its mean over the frame.
    #[getter]
    fn cfo_hz(&self) -> f64 {
        self.sent.truth.cfo_cycles(self.user).unwrap_or(f64::NAN) * self.sample_rate
    }

    /// In each sample.
    #[getter]
    fn noise_power(&self) -> f32 {
        self.sent.truth.noise_power
    }

    /// The packet's number; None for `apply_channel`.
    #[getter]
    fn seq(&self) -> Option<u32> {
        self.codec.as_ref().and(self.sent.packet.contents()).map(|(header, _)| header.seq)
    }

    /// The coded bits, in the order of the soft bits; None for `apply_channel`.
    #[getter]
    fn bits<'py>(&self, py: Python<'py>) -> Option<Vector<'py, u8>> {
        let mut bits = Vec::new();
        self.codec.as_ref()?.encode(self.user, &self.sent.packet, &mut bits);
        Some(PyArray1::from_vec(py, bits))
    }

    /// The gains at `frequencies_hz`, as they are `after_samples` into the frame, with delays
    /// counted from the sample `origin`, or else from `sample`.
    #[pyo3(signature = (frequencies_hz, *, after_samples=0.0, origin=None))]
    fn channel<'py>(
        &self,
        frequencies_hz: &Bound<'py, PyAny>,
        after_samples: f64,
        origin: Option<f64>,
    ) -> PyResult<Vector<'py, Complex32>> {
        let py = frequencies_hz.py();
        let truth = &self.sent.truth;
        let late_samples = origin.unwrap_or(self.sample()) - truth.start_sample as f64;
        let frequencies_hz = arrays::vector::<f64>("frequencies_hz", frequencies_hz)?;
        if !frequencies_hz.iter().chain([&after_samples, &late_samples]).all(|value| value.is_finite()) {
            return Err(crate::Error::setting("channel", "takes only finite numbers").into());
        }
        let gain = |hz: f64| {
            let cycles = hz / self.sample_rate;
            let mut gain = [ZERO];
            truth.response(self.user, after_samples, cycles, 0.0, &mut gain);
            gain[0] * phasor(cycles * late_samples)
        };
        Ok(PyArray1::from_iter(py, frequencies_hz.into_iter().map(gain)))
    }

    fn __repr__(&self) -> String {
        format!("<Truth of user {} at sample {:.1}>", self.user, self.sample())
    }
}
