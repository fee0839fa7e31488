//! Equal rows in one buffer, so that one FFT call transforms them all.

use std::ops::{Index, IndexMut, Range};

#[derive(Clone)]
pub struct Rows<T> {
    items: Vec<T>,
    width: usize,
}

impl<T: Clone + Default> Rows<T> {
    pub fn new(count: usize, width: usize) -> Self {
        Self { items: vec![T::default(); count * width], width }
    }

    /// Several rows as one slice.
    pub fn span_mut(&mut self, rows: Range<usize>) -> &mut [T] {
        &mut self.items[rows.start * self.width..rows.end * self.width]
    }
}

impl<T> Index<usize> for Rows<T> {
    type Output = [T];
    #[inline(always)]
    fn index(&self, row: usize) -> &[T] {
        &self.items[row * self.width..][..self.width]
    }
}

impl<T> IndexMut<usize> for Rows<T> {
    #[inline(always)]
    fn index_mut(&mut self, row: usize) -> &mut [T] {
        &mut self.items[row * self.width..][..self.width]
    }
}
