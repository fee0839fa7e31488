//! What taps and Python stages see of each value.

use super::cells::code;
use super::format::Format;
use super::values::{Acquired, Aligned, Slot, Spectra, Windows};
use crate::waveform::stage::{Array, Inspect, Work};

fn cells(Work { format, state: slot, .. }: &Work<Format, Slot>) -> Array {
    let by_carrier = |blocks| {
        let mut symbol = Vec::new();
        format.grid.by_carrier(blocks, &mut symbol);
        symbol
    };
    let cells: Vec<_> = slot.cells.chunks_exact(format.grid.blocks()).flat_map(by_carrier).collect();
    Array::complex("cells", cells).in_rows_of(format.grid.carriers())
}

impl Inspect for Acquired {
    fn inspect(&self) -> Vec<Array> {
        let Some(arrival) = self.0.state.arrival else { return Vec::new() };
        let offset_subcarriers = arrival.cfo_cycles * self.0.format.fft_size as f64;
        vec![
            Array::number("common_offset_subcarriers", offset_subcarriers),
            Array::number("delay_samples", arrival.delay_samples),
        ]
    }
}

impl Inspect for Windows {
    fn inspect(&self) -> Vec<Array> {
        let Work { format, state: slot, .. } = &self.0;
        Vec::from_iter(
            slot.arrival.map(|_| Array::complex("windows", &slot.windows[..]).in_rows_of(format.fft_size)),
        )
    }
}

impl Inspect for Spectra {
    fn inspect(&self) -> Vec<Array> {
        Vec::from_iter(self.0.state.arrival.map(|_| cells(&self.0)))
    }
}

impl Inspect for Aligned {
    fn inspect(&self) -> Vec<Array> {
        let Work { format, state: slot, .. } = &self.0;
        let mut arrays = Vec::from_iter(slot.arrival.map(|_| cells(&self.0)));
        for &user in &slot.active {
            let level = &slot.levels[user];
            let own = [
                Array::real("code", (0..format.grid.spreading).map(|chip| code(user, chip))),
                Array::number("amplitude", level.amplitude.into()),
                Array::number("variance", level.variance.into()),
                Array::complex("phasors", &level.phasors[..]),
            ];
            arrays.extend(own.map(|array| array.of_user(user)));
        }
        arrays
    }
}
