//! A value's contents as plain arrays: for taps, and for stages that are written in Python.

use crate::dsp::Complex32;

/// The contents of an [`Array`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Numbers {
    /// Also for whole numbers.
    Real(Vec<f32>),
    /// Samples, cells or gains.
    Complex(Vec<Complex32>),
}

/// A named part of a value. Its shape depends on the link alone, never on the frame.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Array {
    /// Unique among those of its value and user.
    pub name: &'static str,
    /// None for one that belongs to the whole frame.
    pub user: Option<usize>,
    /// Empty for a single number. The last index runs fastest.
    pub shape: Vec<usize>,
    /// As many as the shape says.
    pub numbers: Numbers,
}

impl Array {
    /// A single number of the whole frame.
    pub fn number(name: &'static str, value: f64) -> Self {
        Self { name, user: None, shape: Vec::new(), numbers: Numbers::Real(vec![value as f32]) }
    }

    /// A vector of the whole frame.
    pub fn real(name: &'static str, values: impl IntoIterator<Item = f32>) -> Self {
        let values = Vec::from_iter(values);
        Self { name, user: None, shape: vec![values.len()], numbers: Numbers::Real(values) }
    }

    /// A complex vector of the whole frame.
    pub fn complex(name: &'static str, values: impl Into<Vec<Complex32>>) -> Self {
        let values = values.into();
        Self { name, user: None, shape: vec![values.len()], numbers: Numbers::Complex(values) }
    }

    /// The same numbers in rows of `columns`.
    pub(crate) fn in_rows_of(self, columns: usize) -> Self {
        Self { shape: vec![self.shape.iter().product::<usize>() / columns, columns], ..self }
    }

    /// The same, as one of `user`.
    pub fn of_user(self, user: usize) -> Self {
        Self { user: Some(user), ..self }
    }
}

/// How a waveform's value shows its contents. What a false alarm leaves in it is not shown.
pub trait Inspect {
    fn inspect(&self) -> Vec<Array>;
}

/// One stage's output for one frame.
pub struct Tapped {
    pub stage: String,
    pub arrays: Vec<Array>,
}
