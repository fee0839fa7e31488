//! When an interferer is on: for a fixed time in each period.

use crate::Result;
use crate::settings::Section;
use std::ops::Range;

/// The longest time on, in samples.
const MAX_ON_SAMPLES: f64 = (1 << 24) as f64;

#[derive(Clone, Copy, Debug)]
pub struct Gate {
    pub on_samples: usize,
    period_samples: f64,
    /// How long before the stream its first period began.
    head_start_samples: f64,
}

/// The part of one time on that falls into a slice of the stream.
pub struct Opening {
    /// Counts the periods.
    pub period: u64,
    /// How long the gate has been open at the part's start.
    pub elapsed_samples: usize,
    pub within_slice: Range<usize>,
}

impl Gate {
    /// Reads `NAME_us` and `NAME_period_us`. The gate is open for one sample at least.
    pub fn read(
        section: &mut Section,
        name: &str,
        default_us: f64,
        default_period_us: Option<f64>,
        sample_rate: f64,
    ) -> Result<Self> {
        let on_key = format!("{name}_us");
        let period_key = format!("{name}_period_us");
        let on_us = section.number(&on_key, 1e-3..=MAX_ON_SAMPLES * 1e6 / sample_rate, default_us)?;
        let period_us = section.number(&period_key, 1e-3..=1e10, default_period_us.unwrap_or(on_us))?;
        if period_us < on_us {
            return Err(section.error(&period_key, format!("{period_us} is shorter than {on_key}, {on_us}")));
        }
        let on_samples = (on_us * 1e-6 * sample_rate).round().max(1.0);
        let period_samples = (period_us * 1e-6 * sample_rate).max(on_samples);
        Ok(Self { on_samples: on_samples as usize, period_samples, head_start_samples: 0.0 })
    }

    /// The same gate, `share` of a period earlier.
    pub fn advanced(self, share: f64) -> Self {
        Self { head_start_samples: (share * self.period_samples).floor(), ..self }
    }

    pub fn duty(&self) -> f64 {
        self.on_samples as f64 / self.period_samples
    }

    /// The openings among the `len` samples from `start` on.
    pub fn openings(self, start: u64, len: usize) -> impl Iterator<Item = Opening> {
        let start = start as i64 + self.head_start_samples as i64;
        let first = ((start as f64 / self.period_samples) as u64).saturating_sub(1);
        (first..)
            .map(move |period| (period, (period as f64 * self.period_samples) as i64 - start))
            .take_while(move |&(_, opens)| opens < len as i64)
            .map(move |(period, opens)| Opening {
                period,
                elapsed_samples: (-opens).max(0) as usize,
                within_slice: opens.max(0) as usize
                    ..(opens + self.on_samples as i64).clamp(0, len as i64) as usize,
            })
            .filter(|opening| !opening.within_slice.is_empty())
    }
}
