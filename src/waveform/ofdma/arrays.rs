//! What taps and Python stages see of each value.

use super::format::Format;
use super::values::{Acquired, Burst, Windows};
use crate::waveform::stage::{Array, Inspect, Work};

fn common(work: &Work<Format, Burst>) -> Vec<Array> {
    let Work { format, state: burst, .. } = work;
    let subcarriers = |&user: &usize| {
        let subcarrier = |carrier| format.first_subcarrier(user) as f32 + (carrier * format.combs) as f32;
        Array::real("subcarriers", (0..format.carriers).map(subcarrier)).of_user(user)
    };
    let mut arrays = vec![Array::number("noise_power", burst.noise_power.into())];
    arrays.extend(burst.active.iter().map(subcarriers));
    arrays
}

impl Inspect for Acquired {
    fn inspect(&self) -> Vec<Array> {
        let Work { frame, state: burst, .. } = &self.0;
        let mut arrays = common(&self.0);
        // A receiver that is told the channel has estimated nothing.
        if frame.hints.as_ref().is_none_or(|hints| !hints.knows_channel()) {
            for &user in &burst.active {
                let estimate = &burst.estimates[user];
                arrays.push(Array::number("offset_subcarriers", estimate.offset_subcarriers).of_user(user));
                arrays.push(Array::complex("gains", &estimate.gains[..]).of_user(user));
            }
        }
        arrays
    }
}

impl Inspect for Windows {
    fn inspect(&self) -> Vec<Array> {
        let Work { format, state: burst, .. } = &self.0;
        if burst.active.is_empty() {
            return Vec::new();
        }
        let mut arrays = common(&self.0);
        arrays.push(Array::complex("windows", &burst.symbols[..]).in_rows_of(format.fft_size));
        for &user in &burst.active {
            let expected: Vec<_> =
                (0..format.symbols).filter_map(|symbol| self.expected(user, symbol)).collect();
            let gains: Vec<_> = expected.iter().flat_map(|symbol| symbol.gains()).copied().collect();
            arrays.push(Array::number("offset_subcarriers", expected[0].offset_subcarriers()).of_user(user));
            arrays.push(Array::complex("gains", gains).in_rows_of(format.carriers).of_user(user));
        }
        arrays
    }
}
