//! `tutti.algorithms`: the papers' algorithms alone. The Rust types' documentation has their
//! equations.

use super::arrays::{self, Matrix, Vector};
use crate::algorithms as plain;
use crate::dsp::Complex32;
use crate::{Error, Result};
use numpy::PyArray1;
use pyo3::prelude::*;

pub fn add_to(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<HInfinityFilter>()?;
    module.add_class::<SigmaPointFilter>()?;
    module.add_class::<ElementarySignalEstimator>()?;
    module.add_class::<OrderedMmse>()?;
    module.add_class::<PolyphaseBank>()?;
    module.add_class::<MmseEstimator>()?;
    module.add_class::<Nlms>()?;
    module.add_class::<Ldpc>()
}

type Any<'a, 'py> = &'a Bound<'py, PyAny>;

fn same_length(name: &str, len: usize, wanted: usize) -> Result<()> {
    if len == wanted { Ok(()) } else { Err(Error::setting(name, format!("has {len} items, not {wanted}"))) }
}

/// Tracks each user's carrier offset along an OFDM symbol. An infinite `gamma`, with the noise's
/// power as `weight`, gives the extended Kalman filter.
#[pyclass(module = "tutti.algorithms")]
struct HInfinityFilter(plain::HInfinityFilter);

#[pymethods]
impl HInfinityFilter {
    #[new]
    #[pyo3(signature = (users, fft_size, gamma=1000.0, weight=1.0))]
    fn new(users: usize, fft_size: usize, gamma: f64, weight: f64) -> PyResult<Self> {
        Ok(Self(plain::HInfinityFilter::new(users, fft_size, gamma, weight)?))
    }

    /// Starts again from the given offsets.
    fn restart(&mut self, offsets_subcarriers: Any) -> PyResult<()> {
        Ok(self.0.restart(&arrays::vector("offsets_subcarriers", offsets_subcarriers)?)?)
    }

    /// One iteration, with a row of `references` for each user: its signal without an offset.
    /// Returns each user's offset after each sample.
    fn run<'py>(&mut self, py: Python<'py>, received: Any, references: Any) -> PyResult<Matrix<'py, f64>> {
        let received = arrays::vector("received", received)?;
        let references = arrays::rows::<Complex32>("references", references)?;
        py.detach(|| self.0.run(&received, &references))?;
        let steps = (0..references.len()).filter_map(|user| self.0.trajectory(user)).flatten().copied();
        arrays::shaped(py, steps.collect(), &[references.len(), received.len()])
    }

    /// Each user's offset.
    #[getter]
    fn offsets_subcarriers<'py>(&self, py: Python<'py>) -> Vector<'py, f64> {
        PyArray1::from_slice(py, self.0.offsets_subcarriers())
    }
}

/// Estimates all users' offsets and taps at once, from known signals on top of each other.
#[pyclass(module = "tutti.algorithms")]
struct SigmaPointFilter {
    filter: plain::SigmaPointFilter,
    users: usize,
    taps: usize,
}

#[pymethods]
impl SigmaPointFilter {
    #[new]
    #[pyo3(signature = (users, taps, *, offset_variance=0.1, tap_power=1.0, unscented=false))]
    fn new(
        users: usize,
        taps: usize,
        offset_variance: f64,
        tap_power: f64,
        unscented: bool,
    ) -> PyResult<Self> {
        let rule = if unscented {
            plain::SigmaPointRule::Unscented
        } else {
            plain::SigmaPointRule::CentralDifference
        };
        let mut filter = plain::SigmaPointFilter::new(rule);
        filter.start(users, taps, offset_variance, tap_power)?;
        Ok(Self { filter, users, taps })
    }

    /// Takes `samples`. By each, an offset of one subcarrier has turned `radians`, and its row of
    /// `pilots` has what each tap multiplies, user after user.
    fn update(
        &mut self,
        py: Python<'_>,
        samples: Any,
        radians: Any,
        pilots: Any,
        noise_power: f64,
    ) -> PyResult<()> {
        let samples = arrays::vector("samples", samples)?;
        let radians = arrays::vector("radians", radians)?;
        let pilots = arrays::rows("pilots", pilots)?;
        same_length("radians", radians.len(), samples.len())?;
        same_length("pilots", pilots.len(), samples.len())?;
        let mut steps = samples.into_iter().zip(radians).zip(pilots);
        super::errors::interruptible(py, || {
            let Some(((sample, radians), pilots)) = steps.next() else { return Ok(false) };
            self.filter.update(sample, radians, &pilots, noise_power).map(|()| true)
        })
    }

    /// Each user's offset.
    #[getter]
    fn offsets_subcarriers<'py>(&self, py: Python<'py>) -> Vector<'py, f64> {
        PyArray1::from_iter(py, (0..self.users).filter_map(|user| self.filter.offset_subcarriers(user)))
    }

    /// A row for each user.
    #[getter]
    fn taps<'py>(&self, py: Python<'py>) -> PyResult<Matrix<'py, Complex32>> {
        let taps = (0..self.users).filter_map(|user| self.filter.taps(user)).flatten();
        arrays::shaped(py, taps.collect(), &[self.users, self.taps])
    }
}

/// IDMA's chip-by-chip detector, for BPSK chips on the subcarriers of one symbol.
#[pyclass(module = "tutti.algorithms")]
struct ElementarySignalEstimator(plain::ElementarySignalEstimator);

#[pymethods]
impl ElementarySignalEstimator {
    #[new]
    fn new(users: usize, subcarriers: usize) -> PyResult<Self> {
        Ok(Self(plain::ElementarySignalEstimator::new(users, subcarriers)?))
    }

    /// Takes a user's gain on each subcarrier, and its carrier offset.
    #[pyo3(signature = (user, gains, offset_subcarriers=0.0))]
    fn set_channel(&mut self, user: usize, gains: Any, offset_subcarriers: f64) -> PyResult<()> {
        Ok(self.0.set_channel(user, &arrays::vector("gains", gains)?, offset_subcarriers)?)
    }

    /// Takes what a user's decoder says of its chips.
    fn set_prior(&mut self, user: usize, llrs: Any) -> PyResult<()> {
        Ok(self.0.set_prior(user, &arrays::vector("llrs", llrs)?)?)
    }

    /// What each cell says of the user's chip, leaving out its own prior.
    fn estimate<'py>(
        &self,
        py: Python<'py>,
        user: usize,
        received: Any,
        noise_power: f32,
    ) -> PyResult<Vector<'py, f32>> {
        let received = arrays::vector("received", received)?;
        let mut llrs = vec![0.0; received.len()];
        py.detach(|| self.0.estimate(user, &received, noise_power, &mut llrs))?;
        Ok(PyArray1::from_vec(py, llrs))
    }
}

/// Successive detection, the user with the best SINR behind an MMSE filter first.
#[pyclass(module = "tutti.algorithms")]
struct OrderedMmse(plain::OrderedMmse);

#[pymethods]
impl OrderedMmse {
    #[new]
    fn new(constellation: Any, noise_power: f64) -> PyResult<Self> {
        Ok(Self(plain::OrderedMmse::new(&arrays::vector("constellation", constellation)?, noise_power)?))
    }

    /// One decision for each row of `signatures`, whose users are `owners`.
    fn detect<'py>(
        &mut self,
        py: Python<'py>,
        received: Any,
        signatures: Any,
        owners: Vec<usize>,
    ) -> PyResult<Vector<'py, Complex32>> {
        let received = arrays::vector("received", received)?;
        let signatures = arrays::rows::<Complex32>("signatures", signatures)?;
        let decisions = py.detach(|| self.0.detect(&received, &signatures, &owners).map(<[_]>::to_vec))?;
        Ok(PyArray1::from_vec(py, decisions))
    }

    /// The users, as the last detection took them.
    #[getter]
    fn order(&self) -> Vec<usize> {
        self.0.order().to_vec()
    }
}

/// The OFDM/OQAM synthesis and analysis banks, with the PHYDYAS prototype.
#[pyclass(module = "tutti.algorithms")]
struct PolyphaseBank(usize);

#[pymethods]
impl PolyphaseBank {
    #[new]
    fn new(subcarriers: usize) -> PyResult<Self> {
        plain::PolyphaseBank::new(subcarriers)?;
        Ok(Self(subcarriers))
    }

    /// The pulse, four symbols long.
    #[getter]
    fn prototype<'py>(&self, py: Python<'py>) -> PyResult<Vector<'py, f32>> {
        Ok(PyArray1::from_slice(py, plain::PolyphaseBank::new(self.0)?.prototype()))
    }

    /// The samples that carry real `symbols`, one row for each half-symbol.
    fn synthesise<'py>(&self, py: Python<'py>, symbols: Any) -> PyResult<Vector<'py, Complex32>> {
        let symbols = arrays::rows::<f32>("symbols", symbols)?;
        Ok(PyArray1::from_vec(py, py.detach(|| plain::PolyphaseBank::new(self.0)?.synthesise(&symbols))?))
    }

    /// The cells, one row for each half-symbol. Their real parts carry the symbols.
    fn analyse<'py>(&self, py: Python<'py>, samples: Any) -> PyResult<Matrix<'py, Complex32>> {
        let samples = arrays::vector("samples", samples)?;
        let rows = py.detach(|| plain::PolyphaseBank::new(self.0)?.analyse(&samples))?;
        arrays::shaped(py, rows.concat(), &[rows.len(), self.0])
    }
}

/// The low-rank MMSE estimate of a channel of unit power whose paths lie in a range of delays.
#[pyclass(module = "tutti.algorithms")]
struct MmseEstimator(plain::MmseEstimator);

#[pymethods]
impl MmseEstimator {
    #[new]
    fn new(
        py: Python<'_>,
        subcarriers: usize,
        fft_size: usize,
        delays_samples: (f64, f64),
    ) -> PyResult<Self> {
        let (earliest, latest) = delays_samples;
        Ok(Self(py.detach(|| plain::MmseEstimator::new(subcarriers, fft_size, earliest..=latest))?))
    }

    /// The gain on each subcarrier.
    fn estimate<'py>(
        &self,
        py: Python<'py>,
        received: Any,
        pilots: Any,
        noise_power: f64,
    ) -> PyResult<Vector<'py, Complex32>> {
        let received = arrays::vector("received", received)?;
        let pilots = arrays::vector("pilots", pilots)?;
        Ok(PyArray1::from_vec(py, py.detach(|| self.0.estimate(&received, &pilots, noise_power))?))
    }

    /// The mean squared error that theory gives, for pilots of unit power.
    fn expected_error(&self, noise_power: f64) -> f64 {
        self.0.expected_error(noise_power)
    }
}

/// A normalised least-mean-squares filter, whose output is `vdot(weights, chips)`.
#[pyclass(module = "tutti.algorithms")]
struct Nlms(plain::Nlms);

#[pymethods]
impl Nlms {
    #[new]
    #[pyo3(signature = (weights, step=0.3))]
    fn new(weights: Any, step: f32) -> PyResult<Self> {
        Ok(Self(plain::Nlms::new(&arrays::vector("weights", weights)?, step)?))
    }

    /// The output for each row of `chips`, adapting after each to the nearest point.
    fn detect<'py>(
        &mut self,
        py: Python<'py>,
        chips: Any,
        constellation: Any,
    ) -> PyResult<Vector<'py, Complex32>> {
        let chips = arrays::rows("chips", chips)?;
        let constellation = arrays::vector("constellation", constellation)?;
        let outputs: Result<_> =
            py.detach(|| chips.iter().map(|row| self.0.detect(row, &constellation)).collect());
        Ok(PyArray1::from_vec(py, outputs?))
    }

    /// The output for each row of `chips`, adapting after each to its known symbol.
    fn train<'py>(&mut self, py: Python<'py>, chips: Any, symbols: Any) -> PyResult<Vector<'py, Complex32>> {
        let chips = arrays::rows("chips", chips)?;
        let symbols = arrays::vector("symbols", symbols)?;
        same_length("symbols", symbols.len(), chips.len())?;
        let outputs: Result<_> =
            py.detach(|| chips.iter().zip(symbols).map(|(row, symbol)| self.0.train(row, symbol)).collect());
        Ok(PyArray1::from_vec(py, outputs?))
    }

    /// The filter as it stands.
    #[getter]
    fn weights<'py>(&self, py: Python<'py>) -> Vector<'py, Complex32> {
        PyArray1::from_slice(py, self.0.weights())
    }
}

/// The LDPC code of 5G (3GPP TS 38.212) that sends `message_bits` in `coded_bits`.
#[pyclass(module = "tutti.algorithms")]
struct Ldpc(plain::Ldpc);

#[pymethods]
impl Ldpc {
    #[new]
    #[pyo3(signature = (message_bits, coded_bits, *, bits_per_symbol=1, max_iterations=50))]
    fn new(
        message_bits: usize,
        coded_bits: usize,
        bits_per_symbol: usize,
        max_iterations: usize,
    ) -> PyResult<Self> {
        let code = plain::Ldpc::for_symbols(message_bits, coded_bits, bits_per_symbol)?;
        Ok(Self(code.with_max_iterations(max_iterations)?))
    }

    /// The bits to send for `message`, which holds zeros and ones.
    fn encode<'py>(&mut self, py: Python<'py>, message: Any) -> PyResult<Vector<'py, u8>> {
        let message = arrays::vector::<f64>("message", message)?;
        if message.iter().any(|&bit| bit != 0.0 && bit != 1.0) {
            return Err(Error::setting("message", "holds something other than 0 and 1").into());
        }
        let message: Vec<u8> = message.into_iter().map(|bit| bit as u8).collect();
        let mut coded = vec![0; self.0.coded_bits()];
        py.detach(|| self.0.encode(&message, &mut coded))?;
        Ok(PyArray1::from_vec(py, coded))
    }

    /// The likeliest message for soft bits that are positive for 0, and whether every check holds.
    fn decode<'py>(&mut self, py: Python<'py>, llrs: Any) -> PyResult<(Vector<'py, u8>, bool)> {
        let llrs = arrays::vector("llrs", llrs)?;
        let mut message = vec![0; self.0.message_bits()];
        let outcome = py.detach(|| self.0.decode(&llrs, &mut message))?;
        Ok((PyArray1::from_vec(py, message), outcome.converged))
    }

    /// What the code and all other soft bits say of each bit.
    fn extrinsic<'py>(&mut self, py: Python<'py>, llrs: Any) -> PyResult<Vector<'py, f32>> {
        let mut llrs = arrays::vector("llrs", llrs)?;
        py.detach(|| self.0.extrinsic(&mut llrs))?;
        Ok(PyArray1::from_vec(py, llrs))
    }
}
