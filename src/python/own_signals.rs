//! The simulator with the caller's samples in the place of the terminals' frames.

use crate::air::Air;
use crate::dsp::Complex32;
use crate::waveform::{Modulator, Surroundings};
use crate::{Flowgraph, Result};

/// By user, what is left to send.
struct Player {
    signals: Vec<std::vec::IntoIter<Complex32>>,
    frame_samples: usize,
}

impl Modulator for Player {
    fn modulate(&mut self, user: usize, _: &[u8], _: Surroundings, samples: &mut Vec<Complex32>) {
        samples.clear();
        samples.extend(self.signals[user].by_ref().take(self.frame_samples));
        samples.resize(self.frame_samples, Complex32::ZERO);
    }
}

pub fn air(flowgraph: &Flowgraph, signals: Vec<Vec<Complex32>>, seed: u64) -> Result<Air> {
    let frame_samples = flowgraph.layout().frame_samples;
    let payload_bytes = flowgraph.layout().codec.payload_bytes();
    signals.iter().try_for_each(|signal| crate::dsp::require_finite("signals", signal))?;
    // A message that lasts as many frames keeps each user on the air for as long as its signal.
    let placeholders: Vec<_> =
        signals.iter().map(|signal| vec![0; signal.len().div_ceil(frame_samples) * payload_bytes]).collect();
    let player = Player { signals: signals.into_iter().map(Vec::into_iter).collect(), frame_samples };
    Ok(flowgraph.air_with_messages(&placeholders, seed)?.with_modulator(Box::new(player)))
}
