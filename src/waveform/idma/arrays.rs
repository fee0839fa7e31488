//! What taps and Python stages see of each value.

use super::format::Format;
use super::values::{Acquired, Burst, Estimated, Spectra, Windows};
use crate::dsp::{Complex32, ZERO};
use crate::waveform::stage::{Array, Inspect, Work};

fn common(burst: &Burst) -> Vec<Array> {
    vec![
        Array::number("noise_power", burst.noise_power.into()),
        Array::number("common_offset_subcarriers", burst.common_subcarriers),
    ]
}

fn windows(Work { format, state: burst, .. }: &Work<Format, Burst>) -> Vec<Array> {
    if burst.active.is_empty() {
        return Vec::new();
    }
    let (preamble, data) = burst.split_windows(format);
    [("preamble", preamble), ("windows", data)]
        .map(|(name, samples)| Array::complex(name, samples).in_rows_of(format.fft_size))
        .into()
}

/// Each user's estimates, and its spreading.
fn users(Work { format, state: burst, .. }: &Work<Format, Burst>) -> Vec<Array> {
    let point_numbers: Vec<Complex32> = (0..format.points()).map(|point| (point as f32).into()).collect();
    let of_user = |&user: &usize| {
        let estimate = &burst.estimates[user];
        let spreader = &format.spreaders[user];
        let mut points = vec![ZERO; format.carriers];
        spreader.spread(&point_numbers, &mut points);
        [
            Array::number("offset_subcarriers", estimate.offset_subcarriers),
            Array::complex("gains", &estimate.gains[..]),
            Array::real("turns", estimate.turns.iter().map(|&turns| turns as f32)),
            Array::real("points", points.iter().map(|point| point.re)),
            Array::complex("signs", &spreader.signs[..]),
        ]
        .map(|array| array.of_user(user))
    };
    burst.active.iter().flat_map(of_user).collect()
}

impl Inspect for Acquired {
    fn inspect(&self) -> Vec<Array> {
        common(&self.0.state)
    }
}

impl Inspect for Windows {
    fn inspect(&self) -> Vec<Array> {
        [common(&self.0.state), windows(&self.0)].concat()
    }
}

impl Inspect for Estimated {
    fn inspect(&self) -> Vec<Array> {
        [common(&self.0.state), windows(&self.0), users(&self.0)].concat()
    }
}

impl Inspect for Spectra {
    fn inspect(&self) -> Vec<Array> {
        let cells = Array::complex("cells", &self.0.state.cells[..]).in_rows_of(self.0.format.carriers);
        [common(&self.0.state), vec![cells], users(&self.0)].concat()
    }
}
