//! Between NumPy's arrays and slices.

use crate::Error;
use crate::dsp::Complex32;
use crate::waveform::stage::{Array, Numbers};
use numpy::{Element, PyArray1, PyArrayDyn, PyArrayMethods, PyReadonlyArrayDyn, PyUntypedArrayMethods};
use pyo3::prelude::*;

pub type Vector<'py, T> = Bound<'py, PyArray1<T>>;
pub type Matrix<'py, T> = Bound<'py, PyArrayDyn<T>>;

/// Anything that NumPy takes for an array of `T` with `dimensions`, in one piece. Complex numbers
/// are never cut down to real ones.
pub fn contiguous<'py, T: Element>(
    name: &str,
    object: &Bound<'py, PyAny>,
    dimensions: usize,
) -> PyResult<PyReadonlyArrayDyn<'py, T>> {
    let py = object.py();
    let numpy = py.import("numpy")?;
    let given = numpy.call_method1("asarray", (object,))?;
    let wanted = T::get_dtype(py);
    let kind = |dtype: &Bound<'py, PyAny>| dtype.getattr("kind")?.extract::<char>();
    let given_type = given.getattr("dtype")?;
    let allowed_kinds = if kind(wanted.as_any())? == 'c' { "biufc" } else { "biuf" };
    if !allowed_kinds.contains(kind(&given_type)?) {
        return Err(pyo3::exceptions::PyTypeError::new_err(format!(
            "{name}: {given_type} is not usable as {wanted}"
        )));
    }
    let given_dimensions: usize = given.getattr("ndim")?.extract()?;
    if given_dimensions != dimensions {
        return Err(
            Error::setting(name, format!("has {given_dimensions} dimensions, not {dimensions}")).into()
        );
    }
    let array = numpy.call_method1("require", (given, wanted, "CA"))?;
    Ok(array.cast_into::<PyArrayDyn<T>>()?.try_readonly()?)
}

pub fn vector<T: Element + Copy>(name: &str, object: &Bound<'_, PyAny>) -> PyResult<Vec<T>> {
    Ok(contiguous(name, object, 1)?.as_slice()?.to_vec())
}

pub fn rows<T: Element + Copy>(name: &str, object: &Bound<'_, PyAny>) -> PyResult<Vec<Vec<T>>> {
    let array = contiguous::<T>(name, object, 2)?;
    let columns = array.shape()[1];
    let values = array.as_slice()?;
    Ok((0..array.shape()[0]).map(|row| values[row * columns..][..columns].to_vec()).collect())
}

pub fn shaped<'py, T: Element>(py: Python<'py>, values: Vec<T>, shape: &[usize]) -> PyResult<Matrix<'py, T>> {
    PyArray1::from_vec(py, values).reshape(shape)
}

/// A single number becomes a float.
pub fn to_python<'py>(py: Python<'py>, array: &Array) -> PyResult<Bound<'py, PyAny>> {
    Ok(match &array.numbers {
        Numbers::Real(values) if array.shape.is_empty() => values[0].into_pyobject(py)?.into_any(),
        Numbers::Real(values) => shaped(py, values.clone(), &array.shape)?.into_any(),
        Numbers::Complex(values) => shaped::<Complex32>(py, values.clone(), &array.shape)?.into_any(),
    })
}
