//! How hard an attempt at a frame tries.

use super::format::Format;
use super::settings::Settings;
use crate::link::Code;
use crate::waveform::stage::Effort;

/// Symbols between updates of a still channel: on the first attempt, and on a retry.
const LONGEST_REFRESH: usize = 16;
const LONGEST_RETRY_REFRESH: usize = 4;
/// The most iterations of the offset filter at [`Effort::Reduced`].
const HURRIED_ITERATIONS: usize = 1;
/// A first attempt needs no further pass at this multiple of the SINR at which a channel has just the
/// link's capacity: 8 dB, well above what the code needs.
const SINR_MARGIN: f64 = 6.3;

#[derive(Clone, Copy)]
pub struct Care {
    pub iterations: usize,
    pub passes: usize,
    pub enough_sinr: f32,
    pub longest_refresh: usize,
}

impl Care {
    pub fn first_attempt(format: &Format, settings: &Settings) -> Self {
        let bits_per_cell = format.layout.coded_bits_per_cell * format.link.code.rate();
        // Stopping early needs a retry behind it, for the exceptions.
        let may_stop = format.link.code != Code::None && settings.retries > 0;
        Self {
            iterations: settings.iterations,
            passes: settings.passes,
            enough_sinr: if may_stop {
                (SINR_MARGIN * (bits_per_cell.exp2() - 1.0)) as f32
            } else {
                f32::INFINITY
            },
            longest_refresh: LONGEST_REFRESH,
        }
    }

    pub fn retry(settings: &Settings) -> Self {
        Self {
            iterations: settings.iterations,
            passes: settings.passes,
            enough_sinr: f32::INFINITY,
            longest_refresh: LONGEST_RETRY_REFRESH,
        }
    }

    pub fn at(self, effort: Effort) -> Self {
        match effort {
            Effort::Full => self,
            _ => Self { iterations: self.iterations.min(HURRIED_ITERATIONS), ..self },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receiver_that_is_behind_cuts_its_iterations() {
        let care = Care::first_attempt(&Format::example(""), &Settings::example("iterations = 5"));
        assert_eq!([Effort::Full, Effort::Reduced].map(|effort| care.at(effort).iterations), [5, 1]);
    }
}
