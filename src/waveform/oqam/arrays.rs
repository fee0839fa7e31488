//! What taps and Python stages see of each value. A frame holds one user.

use super::values::{Acquired, Burst, Cells, Estimated};
use crate::waveform::Frame;
use crate::waveform::stage::{Array, Inspect};

fn of_the_user(frame: &Frame, burst: &Burst, arrays: impl IntoIterator<Item = Array>) -> Vec<Array> {
    let Some(user) = frame.only_user.filter(|&user| frame.users[user].present) else { return Vec::new() };
    let mut all = vec![Array::number("noise_power", burst.noise_power.into())];
    all.extend(arrays.into_iter().map(|array| array.of_user(user)));
    all
}

impl Inspect for Acquired {
    fn inspect(&self) -> Vec<Array> {
        let burst = &*self.0.state;
        let arrays =
            [Array::complex("baseband", &burst.baseband[..]), Array::complex("tones", &burst.tones[..])];
        of_the_user(&self.0.frame, burst, arrays)
    }
}

impl Inspect for Estimated {
    fn inspect(&self) -> Vec<Array> {
        let burst = &*self.0.state;
        let arrays =
            [Array::complex("baseband", &burst.baseband[..]), Array::complex("gains", &burst.gains[..])];
        of_the_user(&self.0.frame, burst, arrays)
    }
}

impl Inspect for Cells {
    fn inspect(&self) -> Vec<Array> {
        let burst = &*self.0.state;
        let carriers = self.0.format.carriers;
        let cells: Vec<_> = burst.cells.iter().flatten().flat_map(|row| &row[..carriers]).copied().collect();
        let arrays =
            [Array::complex("cells", cells).in_rows_of(carriers), Array::complex("gains", &burst.gains[..])];
        of_the_user(&self.0.frame, burst, arrays)
    }
}
