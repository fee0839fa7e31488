//! Which of the preamble's samples the front end has set to zero, and what is left to measure on.

use super::format::Format;
use crate::waveform::stage::Hits;
use std::ops::Range;

/// With less of the preamble left, nobody can be found anyway; the floor keeps the sums finite.
const LEAST_SHARE: f64 = 0.02;

#[derive(Default)]
pub struct Blanking {
    /// Counted through the windows, one after another.
    runs: Vec<Range<usize>>,
    /// The share of all samples that is left, and that of the window which has the least.
    pub share: f32,
    pub worst_share: f32,
    /// The mean time of those samples, from the first window's first, and its variance.
    pub centre_samples: f64,
    pub time_variance: f64,
}

impl Blanking {
    /// For windows of which the first opens at `first_sample` of the frame's samples.
    pub fn look(&mut self, format: &Format, hits: &Hits, first_sample: usize) {
        let size = format.fft_size;
        self.runs.clear();
        self.worst_share = 1.0;
        let mut left = Moments::default();
        for window in 0..format.preamble_symbols {
            let first_time = window * format.preamble_symbol_samples();
            let opens = first_sample + first_time;
            self.worst_share = self.worst_share.min(1.0 - hits.blanked_share(opens..opens + size));
            left.add(first_time..first_time + size, 1.0);
            let inside = |sample: usize| sample.clamp(opens, opens + size) - opens;
            for run in
                hits.blanked().map(|run| inside(run.start)..inside(run.end)).filter(|run| !run.is_empty())
            {
                left.add(first_time + run.start..first_time + run.end, -1.0);
                self.runs.push(window * size + run.start..window * size + run.end);
            }
        }
        let samples = (format.preamble_symbols * size) as f64;
        let count = left.count.max(LEAST_SHARE * samples);
        self.share = (count / samples) as f32;
        self.centre_samples = left.sum / count;
        self.time_variance = (left.square_sum / count - self.centre_samples.powi(2)).max(1.0);
    }

    pub fn runs(&self) -> &[Range<usize>] {
        &self.runs
    }
}

/// Of a set of whole numbers.
#[derive(Default)]
struct Moments {
    count: f64,
    sum: f64,
    square_sum: f64,
}

impl Moments {
    fn add(&mut self, times: Range<usize>, sign: f64) {
        let count = times.len() as f64;
        let mean = (times.start + times.end - 1) as f64 / 2.0;
        self.count += sign * count;
        self.sum += sign * count * mean;
        self.square_sum += sign * count * (mean * mean + (count * count - 1.0) / 12.0);
    }
}
