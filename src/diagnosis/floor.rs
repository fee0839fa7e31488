//! What lies under the signal: the noise in its pauses, and what the front end takes out.

use super::Reading;
use crate::dsp::{Complex32, ZERO, to_db};
use crate::stream::CHUNK_SAMPLES;
use crate::waveform::front_end::Findings;

/// Short enough for a pause between frames. The quietest of a thousand such blocks of noise reads
/// about 1 dB low.
const BLOCK_SAMPLES: usize = 256;
/// A converter whose noise is below its last bit gives pauses with no energy at all.
const MAX_RATIO: f32 = 1e4;

pub struct Floor {
    /// A mean user's SNR against the quietest moment. Without a pause that is far too low.
    pub least_snr_db: Option<f64>,
    pub interference: Findings,
}

impl Floor {
    /// Of `samples`, in which `users` send.
    pub fn of(samples: &[Complex32], reading: &Reading, users: u64) -> Option<Self> {
        let mut front_end = reading.flowgraph.front_end(reading.input).ok()?;
        let mut clean = Vec::new();
        for chunk in samples.chunks(CHUNK_SAMPLES) {
            let mut chunk = chunk.to_vec();
            front_end.process(&mut chunk);
            clean.append(&mut chunk);
        }
        let users_power = users.max(1) as f64 * reading.flowgraph.layout().user_power;
        Some(Self {
            least_snr_db: signal_over_pauses(&clean).map(|ratio| to_db(ratio / users_power)),
            interference: front_end.findings().cloned().unwrap_or_default(),
        })
    }
}

/// Blanked samples are no pause.
fn signal_over_pauses(samples: &[Complex32]) -> Option<f64> {
    let blocks = samples.chunks_exact(BLOCK_SAMPLES).filter(|block| !block.contains(&ZERO));
    let mut energies: Vec<_> = blocks.map(energy_without_dc).collect();
    energies.sort_by(f32::total_cmp);
    let median = energies.get(energies.len() / 2)?;
    let ratio = median / energies[0].max(median / MAX_RATIO) - 1.0;
    (ratio.is_finite() && ratio > 0.0).then_some(ratio.into())
}

fn energy_without_dc(block: &[Complex32]) -> f32 {
    let mean = block.iter().sum::<Complex32>() / block.len() as f32;
    block.iter().map(|sample| (sample - mean).norm_sqr()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{random, vector};

    #[test]
    fn a_pause_shows_the_noise_and_a_blank_does_not() {
        let mut samples = random::noise(&mut random::stream(1, &[]), 100_000);
        samples[20_000..22_000].fill(ZERO);
        assert!(signal_over_pauses(&samples).unwrap() < 0.5);
        vector::scale(&mut samples[50_000..51_000], 0.1);
        assert!((to_db(signal_over_pauses(&samples).unwrap()) - 20.0).abs() < 1.0);
    }
}
