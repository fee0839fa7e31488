//! Small dense matrices, row by row in a slice, in double precision and without allocation.

use super::Complex32;
pub use num_complex::Complex64;

pub fn widen(value: Complex32) -> Complex64 {
    Complex64::new(value.re.into(), value.im.into())
}

pub fn narrow(value: Complex64) -> Complex32 {
    Complex32::new(value.re as f32, value.im as f32)
}

/// Solves `a · x = b` by Gauss-Jordan elimination with row pivoting. `a` is `size × size` and is
/// destroyed; `b` has `size` rows and becomes `x`. A singular `a` gives values that are not finite.
pub fn solve(a: &mut [Complex64], b: &mut [Complex64], size: usize) {
    let width = b.len() / size;
    for column in 0..size {
        let magnitude = |row: &usize| a[row * size + column].l1_norm();
        let pivot = (column..size).max_by(|x, y| magnitude(x).total_cmp(&magnitude(y))).unwrap_or(column);
        let reciprocal = a[pivot * size + column].inv();
        for (matrix, width) in [(&mut *a, size), (&mut *b, width)] {
            for index in 0..width {
                matrix.swap(column * width + index, pivot * width + index);
                matrix[column * width + index] *= reciprocal;
            }
        }
        for row in (0..size).filter(|&row| row != column) {
            let factor = a[row * size + column];
            for index in column..size {
                a[row * size + index] -= factor * a[column * size + index];
            }
            for index in 0..width {
                b[row * width + index] -= factor * b[column * width + index];
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random;
    use nalgebra::DMatrix;

    #[test]
    fn solutions_match_nalgebra() {
        let mut rng = random::stream(1, &[]);
        for size in [1, 2, 4, 16] {
            let mut draw = |len| -> Vec<Complex64> {
                (0..len).map(|_| Complex64::new(random::normal(&mut rng), random::normal(&mut rng))).collect()
            };
            let (mut a, mut b) = (draw(size * size), draw(size * 3));
            let (matrix, right) =
                (DMatrix::from_row_slice(size, size, &a), DMatrix::from_row_slice(size, 3, &b));
            solve(&mut a, &mut b, size);
            assert!((matrix * DMatrix::from_row_slice(size, 3, &b) - right).norm() < 1e-10);
        }
    }
}
