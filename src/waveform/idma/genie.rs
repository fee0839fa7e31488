//! What a receiver that is told everything takes in place of its estimates.

use super::format::Format;
use super::values::Estimate;
use crate::dsp::simd::{Block, LANES};
use crate::dsp::{Complex32, Tone, ZERO, strip, vector};
use crate::waveform::Hints;
use std::f64::consts::TAU;

/// Each symbol's phase and slip are read off this many frequencies.
const PROBES: usize = 16;

/// The true gains `symbols` after the middle of the preamble.
fn ask_gains(
    format: &Format,
    hints: &Hints,
    user: usize,
    advance: isize,
    symbols: f64,
    gains: &mut [Complex32],
) {
    let (first_cycles, step_cycles) = format.frequencies();
    let at = format.reference_sample(advance) + symbols * format.symbol_samples() as f64;
    hints.response(user, at, first_cycles, step_cycles, gains);
    format.delay(advance as f64).rotate(gains);
}

/// The true channel at the preamble, and the true phase and slip of every symbol.
pub fn ask(format: &Format, hints: &Hints, user: usize, advance: isize, estimate: &mut Estimate) {
    let (first_cycles, step_cycles) = format.frequencies();
    estimate.offset_subcarriers = hints.cfo_cycles(user).unwrap_or(0.0) / step_cycles;
    estimate.paths_samples = (advance as f64, advance as f64);
    estimate.gains.resize(format.carriers, ZERO);
    ask_gains(format, hints, user, advance, 0.0, &mut estimate.gains);

    let probe_cycles = format.layout.bandwidth / PROBES as f64;
    let probe = |symbols: f64| {
        let mut gains = [ZERO; PROBES];
        let at = format.reference_sample(advance) + symbols * format.symbol_samples() as f64;
        hints.response(user, at, first_cycles, probe_cycles, &mut gains);
        gains
    };
    let unslip = |samples: f64| Tone::new(first_cycles * samples, probe_cycles * samples);
    let at_reference = probe(0.0);
    let mut slip_samples = 0.0;
    estimate.turns.clear();
    estimate.slips_samples.clear();
    for symbol in 0..format.symbols {
        let mut change = probe(format.data_since_reference(symbol));
        vector::multiply_conj(&mut change, &at_reference);
        unslip(slip_samples).rotate(&mut change);
        let further_samples = -f64::from(vector::correlate(&change[1..], &change).arg()) / TAU / probe_cycles;
        unslip(further_samples).rotate(&mut change);
        slip_samples += further_samples;
        estimate.turns.push(f64::from(change.iter().sum::<Complex32>().arg()) / TAU);
        estimate.slips_samples.push(slip_samples);
    }
}

/// The true gain of every data cell, times its chip's sign, as strips. They hold the phase and the
/// slip, which are therefore taken out of `estimate`.
pub fn ask_every_symbol(
    format: &Format,
    hints: &Hints,
    user: usize,
    advance: isize,
    estimate: &mut Estimate,
    gains: &mut Vec<Block>,
) {
    estimate.extrapolate(format, 0.0);
    gains.resize(format.strips() * format.carriers, Block::default());
    let mut rows = vec![ZERO; LANES * format.carriers];
    for (index, strip) in gains.chunks_exact_mut(format.carriers).enumerate() {
        for (symbol, row) in (index * LANES..format.symbols).zip(rows.chunks_exact_mut(format.carriers)) {
            ask_gains(format, hints, user, advance, format.data_since_reference(symbol), row);
            vector::multiply(row, &format.spreaders[user].signs);
        }
        strip::gather(&rows, strip);
    }
}
