//! `tutti.Recording`.

use super::arrays::Vector;
use super::errors::{RunError, interruptible};
use crate::Error;
use crate::dsp::Complex32;
use crate::recording::{Format, Info, Origin, ReadOptions, Reader};
use crate::stream::{Chunk, SampleSource};
use numpy::PyArray1;
use pyo3::prelude::*;
use std::path::PathBuf;
use std::sync::Mutex;

/// What iteration yields at a time.
const PIECE_SAMPLES: usize = 1 << 18;

/// Any recording that `tutti rx` reads. Iterating over it gives its samples piece by piece.
#[pyclass(frozen, module = "tutti")]
pub struct Recording {
    info: Info,
    /// The reader, and what has been read but not returned.
    state: Mutex<(Reader, Vec<Complex32>)>,
}

#[pymethods]
impl Recording {
    /// `format`, such as "cs16", and `sample_rate` count before what the recording says.
    #[new]
    #[pyo3(signature = (path, *, format=None, sample_rate=None, channel=None))]
    fn new(
        path: PathBuf,
        format: Option<&str>,
        sample_rate: Option<f64>,
        channel: Option<usize>,
    ) -> PyResult<Self> {
        let format = format
            .map(str::parse::<Format>)
            .transpose()
            .map_err(|problem| Error::setting("format", problem))?;
        // Any rate will do where none is known: it is then shown as None.
        let options =
            ReadOptions { format, sample_rate, channel, fallback_sample_rate: 1.0, ..ReadOptions::default() };
        let reader = Reader::open(&path, &options)?;
        Ok(Self { info: reader.info().clone(), state: Mutex::new((reader, Vec::new())) })
    }

    /// None if nothing tells it.
    #[getter]
    fn sample_rate(&self) -> Option<f64> {
        (self.info.sample_rate_origin != Origin::Assumed).then_some(self.info.sample_rate)
    }

    /// The centre frequency; None if nothing tells it.
    #[getter]
    fn frequency_hz(&self) -> Option<f64> {
        self.info.frequency_hz
    }

    /// None for a pipe.
    #[getter]
    fn total_samples(&self) -> Option<u64> {
        self.info.total_samples
    }

    /// How the file is cut short; None if it is whole.
    #[getter]
    fn damage(&self) -> Option<String> {
        self.info.damage.clone()
    }

    /// The next `count` samples, fewer at the end, or all that are left. Full scale is 1.
    #[pyo3(signature = (count=None))]
    fn read<'py>(&self, py: Python<'py>, count: Option<usize>) -> PyResult<Vector<'py, Complex32>> {
        let count = count.unwrap_or(usize::MAX);
        let mut state =
            self.state.try_lock().map_err(|_| RunError::new_err("this recording is being read"))?;
        let (reader, samples) = &mut *state;
        let mut chunk = Chunk::default();
        interruptible(py, || {
            let has_more = samples.len() < count && reader.read(&mut chunk)?;
            samples.append(&mut chunk.samples);
            Ok(has_more)
        })?;
        let rest = samples.split_off(count.min(samples.len()));
        Ok(PyArray1::from_vec(py, std::mem::replace(samples, rest)))
    }

    fn __iter__(this: Py<Self>) -> Py<Self> {
        this
    }

    fn __next__<'py>(&self, py: Python<'py>) -> PyResult<Option<Vector<'py, Complex32>>> {
        let piece = self.read(py, Some(PIECE_SAMPLES))?;
        Ok((piece.len()? > 0).then_some(piece))
    }
}
