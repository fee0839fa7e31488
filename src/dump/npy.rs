//! A NumPy file that grows by rows, and can be opened at any moment.
//!
//! Rows are written first and counted in the header afterwards, so a reader, or a kill, never meets
//! a count without its rows.

use super::Growing;
use crate::dsp::Complex32;
use crate::{Error, Result};
use bytemuck::Pod;
use std::fs::File;
use std::io::{self, BufWriter, Seek, SeekFrom, Write};
use std::marker::PhantomData;
use std::path::PathBuf;

/// Version 1.0 of the format.
const MAGIC: &[u8] = b"\x93NUMPY\x01\x00";
/// A multiple of 64, with room for any shape.
const HEADER_BYTES: usize = 192;
const BYTE_ORDER: char = if cfg!(target_endian = "little") { '<' } else { '>' };

pub trait Element: Pod {
    /// NumPy's name for it, without the byte order.
    const CODE: &'static str;
    /// Stands where nothing is known.
    const UNKNOWN: Self;
}

impl Element for i8 {
    const CODE: &'static str = "i1";
    const UNKNOWN: Self = -1;
}

impl Element for f32 {
    const CODE: &'static str = "f4";
    const UNKNOWN: Self = Self::NAN;
}

impl Element for f64 {
    const CODE: &'static str = "f8";
    const UNKNOWN: Self = Self::NAN;
}

impl Element for Complex32 {
    const CODE: &'static str = "c8";
    const UNKNOWN: Self = Self::new(f32::NAN, f32::NAN);
}

pub struct Npy<T> {
    path: PathBuf,
    file: BufWriter<File>,
    /// That of the first row that held anything.
    row_shape: Option<Vec<usize>>,
    rows: u64,
    element: PhantomData<T>,
}

impl<T: Element> Npy<T> {
    /// `file` is new and empty; `path` is for errors.
    pub fn new(path: PathBuf, file: File) -> Result<Self> {
        let mut npy =
            Self { path, file: BufWriter::new(file), row_shape: None, rows: 0, element: PhantomData };
        npy.commit()?;
        Ok(npy)
    }

    /// Adds a row of `shape`. If the file's rows have another, it is unknown.
    pub fn push_shaped(&mut self, row: &[T], shape: &[usize]) -> Result<()> {
        if self.row_shape.is_none() && !row.is_empty() {
            self.row_shape = Some(shape.to_vec());
            let earlier_rows = std::mem::take(&mut self.rows);
            self.pad_to(earlier_rows)?;
        }
        self.rows += 1;
        let written = match &self.row_shape {
            Some(own) if own == shape => self.file.write_all(bytemuck::cast_slice(row)),
            Some(own) => self.file.write_all(bytemuck::cast_slice(&vec![T::UNKNOWN; own.iter().product()])),
            None => Ok(()),
        };
        written.map_err(|cause| Error::file(&self.path, cause))
    }

    /// Adds a row; an empty one is unknown.
    pub fn push(&mut self, row: &[T]) -> Result<()> {
        self.push_shaped(row, &[row.len()])
    }

    /// Adds unknown rows until there are `rows`.
    pub fn pad_to(&mut self, rows: u64) -> Result<()> {
        (self.rows..rows).try_for_each(|_| self.push(&[]))
    }

    fn write_header(&mut self) -> io::Result<()> {
        let row_shape = self.row_shape.as_deref().unwrap_or(&[0]);
        let sizes: String = row_shape.iter().map(|size| format!(" {size},")).collect();
        let fields = format!(
            "{{'descr': '{BYTE_ORDER}{}', 'fortran_order': False, 'shape': ({},{sizes}), }}",
            T::CODE,
            self.rows
        );
        let text_bytes = HEADER_BYTES - MAGIC.len() - size_of::<u16>();
        let text = format!("{fields:0$}\n", text_bytes - 1);
        self.file.seek(SeekFrom::Start(0))?;
        self.file.write_all(&[MAGIC, &(text_bytes as u16).to_le_bytes(), text.as_bytes()].concat())?;
        self.file.seek(SeekFrom::End(0)).map(drop)
    }
}

impl<T: Element> Growing for Npy<T> {
    fn flush(&mut self) -> Result<()> {
        self.file.flush().map_err(|cause| Error::file(&self.path, cause))
    }

    fn commit(&mut self) -> Result<()> {
        self.write_header().map_err(|cause| Error::file(&self.path, cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_before_the_first_known_one_are_filled_in_and_count_only_once_committed() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.npy");
        let header =
            || String::from_utf8_lossy(&std::fs::read(&path).unwrap()[10..HEADER_BYTES]).into_owned();
        let mut npy = Npy::<i8>::new(path.clone(), File::create(&path).unwrap()).unwrap();
        for row in [&[][..], &[1, 2], &[3], &[4, 5]] {
            npy.push(row).unwrap();
        }
        npy.flush().unwrap();
        assert!(header().contains("'shape': (0, 0,)"), "{}", header());
        npy.commit().unwrap();
        assert!(header().contains("'shape': (4, 2,)"), "{}", header());
        assert_eq!(std::fs::read(&path).unwrap()[HEADER_BYTES..], [255, 255, 1, 2, 255, 255, 4, 5]);
    }
}
