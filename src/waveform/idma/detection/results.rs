//! What the loop leaves in each user's part of the frame.

use super::clock::snr_of_points;
use crate::dsp::{Complex32, to_db, vector};
use crate::waveform::UserFrame;
use crate::waveform::idma::format::Format;
use crate::waveform::idma::values::Burst;

const SHOWN_POINTS: usize = 256;

/// The soft bits and the symbols of one turn.
pub fn write_points(format: &Format, points: &[Complex32], output: &mut UserFrame) {
    output.llrs.resize(format.layout.codec.coded_bits(), 0.0);
    format.link.modulation.demap(points, &[], &mut output.llrs);
    *output.iterations.get_or_insert(0) += 1;
    // A matched filter's output has its SNR for an amplitude.
    let scale = snr_of_points(vector::energy(points) / points.len() as f32).max(f32::EPSILON).recip();
    output.forget_symbols();
    output.note_symbols(points.iter().map(|point| point * scale));
    let shown = points.iter().step_by(points.len().div_ceil(SHOWN_POINTS));
    output.constellation.clear();
    output.constellation.extend(shown.map(|point| point * scale));
}

/// What is known of `user` after its last turn.
pub fn write_measurements(format: &Format, burst: &Burst, user: usize, output: &mut UserFrame) {
    let estimate = &burst.estimates[user];
    output.snr_db = Some(to_db(f64::from(estimate.power() / burst.noise_power)) as f32);
    output.cfo_cycles = Some(estimate.offset_subcarriers / format.fft_size as f64);
    output.note_trajectory("phase_turns", estimate.turns.iter().copied());
    output.note_trajectory("slip_samples", estimate.slips_samples.iter().copied());
    let response = &mut output.response;
    (response.first_cycles, response.step_cycles) = format.frequencies();
    response.at_sample = format.reference_sample(burst.advance_samples);
    response.gains.clone_from(&estimate.gains);
    format.delay(-burst.advance_samples as f64).rotate(&mut response.gains);
    // The paths' centre of gravity, which a stray weak one hardly moves.
    let step = vector::correlate(&response.gains[1..], &response.gains);
    output.delay_samples = -f64::from(step.arg()) / std::f64::consts::TAU / response.step_cycles;
    tracing::trace!(
        user,
        turns = output.iterations,
        intact = output.packet.is_intact(),
        snr_db = output.snr_db,
        offset_subcarriers = estimate.offset_subcarriers,
        "detected"
    );
}
