//! Detectors that are written in Python.

use super::arrays::{self, Vector};
use crate::dsp::Complex32;
use crate::waveform::stage::{self, Array, Constellation, Design, SoftBits, Stage, Value};
use crate::{Error, idma, ofcdm, ofdma, oqam};
use numpy::PyArray1;
use pyo3::exceptions::{PyKeyError, PyTypeError};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// By stage, the exception that it has raised on some thread and nobody has seen yet.
fn failures() -> MutexGuard<'static, BTreeMap<String, PyErr>> {
    static FAILURES: Mutex<BTreeMap<String, PyErr>> = Mutex::new(BTreeMap::new());
    FAILURES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Raises what any of `stages` has raised since the last call.
pub fn raise_failure_of(stages: &[&str]) -> PyResult<()> {
    let failure = stages.iter().find_map(|&stage| failures().remove(stage));
    failure.map_or(Ok(()), Err)
}

/// What a detector is given: the arrays that the stage before it hands on. `frame["windows"]` is
/// one of the whole frame, and `frame["gains", user]` one of a user.
#[pyclass(frozen, module = "tutti")]
pub struct Frame {
    /// The users that are present.
    #[pyo3(get)]
    users: Vec<usize>,
    /// How many soft bits each needs.
    #[pyo3(get)]
    coded_bits: usize,
    constellation: Constellation,
    arrays: Vec<Array>,
}

#[derive(FromPyObject)]
enum Key {
    OfFrame(String),
    OfUser(String, usize),
}

#[pymethods]
impl Frame {
    /// Point i carries the bits of i, the highest first.
    #[getter]
    fn constellation<'py>(&self, py: Python<'py>) -> Vector<'py, Complex32> {
        PyArray1::from_slice(py, self.constellation.points())
    }

    fn __getitem__<'py>(&self, py: Python<'py>, key: Key) -> PyResult<Bound<'py, PyAny>> {
        let (name, user) = match key {
            Key::OfFrame(name) => (name, None),
            Key::OfUser(name, user) => (name, Some(user)),
        };
        match self.arrays.iter().find(|array| array.name == name && array.user == user) {
            Some(array) => arrays::to_python(py, array),
            None => Err(PyKeyError::new_err(format!("{name} is not in {}", self.__repr__()))),
        }
    }

    fn __repr__(&self) -> String {
        let shown = self.arrays.iter().filter(|array| array.user.is_none_or(|user| user == self.users[0]));
        let describe = |array: &Array| {
            format!(
                "{}{:?}{}",
                array.name,
                array.shape,
                if array.user.is_some() { " of each user" } else { "" }
            )
        };
        format!("<Frame of users {:?}: {}>", self.users, shown.map(describe).collect::<Vec<_>>().join(", "))
    }
}

struct Detector<V> {
    name: String,
    function: Arc<Py<PyAny>>,
    constellation: Constellation,
    input: PhantomData<fn(V)>,
}

impl<V: Value> Detector<V> {
    fn detect(&self, py: Python<'_>, input: &mut V, users: Vec<usize>) -> PyResult<()> {
        let coded_bits = input.frame().coded_bits;
        let constellation = self.constellation.clone();
        let frame = Frame { users: users.clone(), coded_bits, constellation, arrays: input.arrays() };
        let returned = self.function.bind(py).call1((frame,))?;
        let by_user = returned.cast::<PyDict>().map_err(|_| {
            PyTypeError::new_err(format!("{} must return a dict from users to their soft bits", self.name))
        })?;
        for (user, soft_bits) in by_user.iter() {
            let user: usize = user.extract()?;
            let soft_bits =
                arrays::vector::<f32>("soft bits", &soft_bits.call_method0("ravel").unwrap_or(soft_bits))?;
            let problem = if !users.contains(&user) {
                format!("user {user} is not one of those present, {users:?}")
            } else if soft_bits.len() != coded_bits {
                format!("user {user} needs {coded_bits} soft bits, not {}", soft_bits.len())
            } else if !soft_bits.iter().all(|llr| llr.is_finite()) {
                format!("some soft bits of user {user} are not finite")
            } else {
                input.frame_mut().soft_bits_mut(user).copy_from_slice(&soft_bits);
                continue;
            };
            return Err(Error::setting(&self.name, problem).into());
        }
        Ok(())
    }
}

impl<V: Value> Stage for Detector<V> {
    type Input = V;
    type Output = SoftBits<V>;

    fn process(&mut self, mut input: V) -> SoftBits<V> {
        let all = input.frame().users();
        let users: Vec<_> = (0..all.len()).filter(|&user| all[user].is_present()).collect();
        let has_failed = failures().contains_key(&self.name);
        if !users.is_empty()
            && !has_failed
            && let Err(failure) = Python::attach(|py| self.detect(py, &mut input, users))
        {
            // Dropped outside the lock, since that may run Python code.
            let _earlier = failures().insert(self.name.clone(), failure);
        }
        SoftBits::new(input)
    }
}

fn register<D: Design, V: Value>(name: &str, function: Arc<Py<PyAny>>) -> crate::Result<()> {
    let own_name = name.to_owned();
    stage::register(name, move |design: &D, _| {
        let constellation = Constellation::of(design);
        Ok(Detector::<V> {
            name: own_name.clone(),
            function: function.clone(),
            constellation,
            input: PhantomData,
        })
    })
}

type Register = fn(&str, Arc<Py<PyAny>>) -> crate::Result<()>;

/// The waveform, a stage that a detector may follow, and how it is registered there.
const PLACES: [(&str, &str, Register); 6] = [
    ("ofdma", "prefix-removal", register::<ofdma::Design, ofdma::Windows>),
    ("idma", "fft", register::<idma::Design, idma::Spectra>),
    ("idma", "estimation", register::<idma::Design, idma::Estimated>),
    ("oqam", "polyphase", register::<oqam::Design, oqam::Cells>),
    ("oqam", "estimation", register::<oqam::Design, oqam::Estimated>),
    ("ofcdm", "alignment", register::<ofcdm::Design, ofcdm::Aligned>),
];

/// Makes `detector` a stage that flowgraphs loaded from now on can name. It takes a `Frame`, and
/// returns a dict from each user to its soft bits, positive for 0. It stands `after` the stage
/// "prefix-removal" in ofdma, "fft" in idma, "polyphase" in oqam and "alignment" in ofcdm; in idma
/// and oqam `after="estimation"` puts it right behind the channel estimator.
#[pyfunction]
#[pyo3(signature = (name, waveform, detector, *, after=None))]
pub fn register_detector(
    name: &str,
    waveform: &str,
    detector: Bound<'_, PyAny>,
    after: Option<&str>,
) -> PyResult<()> {
    if !detector.is_callable() {
        return Err(PyTypeError::new_err("detector must be a function"));
    }
    let place = PLACES.iter().find(|place| place.0 == waveform && after.is_none_or(|after| after == place.1));
    let Some((.., register)) = place else {
        let places = PLACES.map(|(waveform, after, _)| format!("{waveform} after {after}")).join(", ");
        return Err(Error::setting("register_detector", format!("a detector can stand in {places}")).into());
    };
    Ok(register(name, Arc::new(detector.unbind()))?)
}
