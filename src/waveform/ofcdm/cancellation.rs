//! Channel tracking with soft interference cancellation.
//!
//! Each user has a signature `a ∘ c`, which starts flat. In each symbol, despreading gives first
//! decisions; then user after user is matched against what the others leave, and its decision is
//! renewed. What is left at the end, turned back by a user's decisions and smoothed across the
//! subcarriers, is the error of that user's `a`, and a share of it is added.

use super::carrier_smoother::CarrierSmoother;
use super::cells::code;
use super::format::Format;
use super::settings::{Design, Tracking};
use super::soft_output::{SoftOutput, describe, pilot_blocks};
use super::values::{Aligned, Slot};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Tone, ZERO};
use crate::waveform::{Frame, Hints, SoftBits, Stage};
use std::sync::Arc;

/// Errors look smaller than they are once decisions have been fitted to them, so decisions are made
/// with this share of the confidence that they would give.
const CONFIDENCE: f32 = 0.7;
/// Passes end once one changes the residual by less than this share of its power.
const SETTLED: f32 = 0.1;
/// The residual's power is never taken to be below this, in a frame of unit power.
const LEAST_POWER: f32 = 1e-5;

/// What is kept of one user.
#[derive(Clone)]
struct Track {
    code: Vec<f32>,
    pilots: Vec<Block>,
    /// Laid out like a symbol, and without the phase that alignment has found.
    signature: Vec<Block>,
    /// For each column: the soft decisions, with that phase.
    decisions: Vec<Block>,
    earlier_decisions: Vec<Block>,
    /// For each column: the signature's energy.
    energies: Vec<[f32; LANES]>,
    soft: SoftOutput,
}

/// The stage `cancellation+channel-tracking`: a loop of soft interference cancellation and an
/// estimate of each user's channel.
pub struct Cancellation {
    format: Arc<Format>,
    tracking: Tracking,
    tracks: Vec<Track>,
    /// The symbol in hand, less every user's decisions.
    residual: Vec<Block>,
    earlier_residual: Vec<Block>,
    /// For each column: `1 / power` of the residual's cells.
    weights: Vec<[f32; LANES]>,
    smoother: CarrierSmoother,
    told: Vec<Complex32>,
}

impl Cancellation {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let format = design.format.clone();
        let tracking = design.settings.tracking;
        let grid = format.grid;
        let track = |(user, pilots)| Track {
            code: (0..grid.spreading).map(|chip| code(user, chip)).collect(),
            pilots,
            signature: vec![Block::default(); grid.blocks()],
            earlier_decisions: vec![Block::default(); grid.columns()],
            decisions: vec![Block::default(); grid.columns()],
            energies: vec![[0.0; LANES]; grid.columns()],
            soft: SoftOutput::new(&format),
        };
        Self {
            tracking,
            tracks: pilot_blocks(&format).into_iter().enumerate().map(track).collect(),
            residual: vec![Block::default(); grid.blocks()],
            earlier_residual: vec![Block::default(); grid.blocks()],
            weights: vec![[0.0; LANES]; grid.columns()],
            smoother: CarrierSmoother::new(grid, tracking.smoothing_subcarriers),
            told: vec![ZERO; grid.carriers()],
            format,
        }
    }

    fn start_flat(&mut self, slot: &Slot) {
        vectorised!(|simd| for &user in &slot.active {
            let track = &mut self.tracks[user];
            for (index, block) in track.signature.iter_mut().enumerate() {
                let chip = code(user, index & (track.code.len() - 1)) * slot.levels[user].amplitude;
                block.set(Lanes::splat(simd, Complex32::new(chip, 0.0)));
            }
        })
    }

    /// The genie's signatures: the true gains, turned as the stages before have turned the cells.
    fn take_told(&mut self, slot: &Slot, symbol: usize, hints: &Hints) {
        let (format, arrival) = (&*self.format, slot.arrival.unwrap_or_default());
        let (first_cycles, step_cycles) = format.frequencies();
        let at_sample = format.window_centre(symbol) + arrival.whole_samples() as f64;
        let Tone { start_turns, step_turns } = format.advance_by(slot.delays_samples[symbol]);
        for &user in &slot.active {
            hints.response(user, at_sample, first_cycles, step_cycles, &mut self.told);
            let own_turns = f64::from(slot.levels[user].phasors[symbol].arg()) / std::f64::consts::TAU;
            Tone::new(start_turns - own_turns - arrival.cfo_cycles * at_sample, step_turns)
                .rotate(&mut self.told);
            format.grid.apply_code(user, &mut self.told);
            let track = &mut self.tracks[user];
            track.signature.clear();
            track.signature.extend(format.grid.arrange(&self.told));
        }
    }

    /// Takes the pilots, or else decisions on the despread symbols, out of the symbol's cells.
    fn subtract_first_decisions(&mut self, slot: &Slot, symbol: usize) {
        let (grid, modulation) = (self.format.grid, self.format.link.modulation);
        self.residual.copy_from_slice(&slot.cells[symbol * grid.blocks()..][..grid.blocks()]);
        vectorised!(|simd| for &user in &slot.active {
            let (track, level) = (&mut self.tracks[user], &slot.levels[user]);
            let (turn, weight) =
                (Lanes::splat(simd, level.phasors[symbol]), CONFIDENCE * level.amplitude / level.variance);
            for column in 0..grid.columns() {
                let (residual, signature) =
                    (grid.column_mut(&mut self.residual, column), grid.column(&track.signature, column));
                let index = symbol * grid.columns() + column;
                let decision = match track.pilots.get(index) {
                    Some(pilot) => pilot.get(simd),
                    None => {
                        let z = slot.despread[index * grid.spreading + user].get(simd).mul_conj(turn);
                        modulation.soften(z.scale(weight), Reals::splat(simd, weight * level.amplitude)).mean
                    }
                } * turn;
                let (mut energy, negated) = (Reals::splat(simd, 0.0), decision.scale(-1.0));
                for chip in 0..grid.spreading {
                    let gain = signature[chip].get(simd);
                    residual[chip].set(residual[chip].get(simd).add_product(gain, negated));
                    energy += gain.norm_sqr();
                }
                track.decisions[column].set(decision);
                energy.store_array(&mut track.energies[column]);
            }
        })
    }

    /// Renews `weights`, and returns the residual's mean power. A few chips say little about a
    /// group's own, so it never counts as less than that mean.
    fn weigh_residual(&mut self) -> f32 {
        let grid = self.format.grid;
        vectorised!(|simd| {
            let mut total = Reals::splat(simd, 0.0);
            for (column, weights) in self.weights.iter_mut().enumerate() {
                let mut energy = Reals::splat(simd, 0.0);
                for cell in grid.column(&self.residual, column) {
                    energy += cell.get(simd).norm_sqr();
                }
                energy.store_array(weights);
                total += energy;
            }
            let mean = (total.reduce_sum() / grid.carriers() as f32).max(LEAST_POWER);
            for weights in &mut self.weights {
                let power = (Reals::load_array_ref(simd, weights) / grid.spreading as f32).max(mean);
                (Reals::splat(simd, CONFIDENCE) / power).store_array(weights);
            }
            mean
        })
    }

    /// Renews every user's decisions, each in the light of those before it, and returns the power
    /// of the change in each cell.
    fn pass(&mut self, slot: &Slot, symbol: usize) -> f32 {
        let (grid, modulation) = (self.format.grid, self.format.link.modulation);
        vectorised!(|simd| {
            let mut changed = Reals::splat(simd, 0.0);
            for &user in &slot.active {
                let (track, turn) =
                    (&mut self.tracks[user], Lanes::splat(simd, slot.levels[user].phasors[symbol]));
                for column in 0..grid.columns() {
                    let (residual, signature) =
                        (grid.column_mut(&mut self.residual, column), grid.column(&track.signature, column));
                    let (old, energy) = (
                        track.decisions[column].get(simd),
                        Reals::load_array_ref(simd, &track.energies[column]),
                    );
                    let mut z = old.scale(energy);
                    for chip in 0..grid.spreading {
                        z += residual[chip].get(simd).mul_conj(signature[chip].get(simd));
                    }
                    let weight = Reals::load_array_ref(simd, &self.weights[column]);
                    let (matched, snr) = (z.mul_conj(turn).scale(weight), energy * weight);
                    track.soft.put(symbol * grid.groups + column * LANES, matched, snr);
                    let new = modulation.soften(matched, snr).mean * turn;
                    track.decisions[column].set(new);
                    let change = old - new;
                    changed += change.norm_sqr() * energy;
                    for chip in 0..grid.spreading {
                        residual[chip]
                            .set(residual[chip].get(simd).add_product(signature[chip].get(simd), change));
                    }
                }
            }
            changed.reduce_sum() / grid.carriers() as f32
        })
    }

    /// Puts the symbol's residual and decisions aside, for the update after the next one.
    fn set_aside(&mut self) {
        std::mem::swap(&mut self.residual, &mut self.earlier_residual);
        for track in &mut self.tracks {
            std::mem::swap(&mut track.decisions, &mut track.earlier_decisions);
        }
    }

    /// Learns from two symbols at once; one at a time would gain under 0.1 dB for twice the work.
    /// Each user's errors hold those of all the others as noise, so the gain falls with the load.
    fn update_signatures(&mut self, slot: &Slot) {
        let gain = (self.tracking.gain / (slot.active.len() as f32).sqrt()).min(1.0) / 2.0;
        let (residuals, spreading) =
            ([&self.earlier_residual[..], &self.residual], self.format.grid.spreading);
        vectorised!(|simd| for &user in &slot.active {
            let Track { code, signature, decisions, earlier_decisions, .. } = &mut self.tracks[user];
            self.smoother.add_smoothed(
                simd,
                signature,
                #[inline(always)]
                |column, chip| {
                    let [earlier, later] = residuals;
                    let at = column * spreading + chip;
                    let earlier = earlier[at].get(simd).mul_conj(earlier_decisions[column].get(simd));
                    (earlier + later[at].get(simd).mul_conj(decisions[column].get(simd))).scale(gain)
                },
                code,
            );
        })
    }

    /// Leaves the symbol's decisions and residual, and returns the residual's power.
    fn detect(&mut self, slot: &Slot, symbol: usize) -> f32 {
        self.subtract_first_decisions(slot, symbol);
        let mut power = self.weigh_residual();
        for _ in 0..if symbol < self.format.preamble_symbols { 0 } else { self.tracking.passes } {
            let change = self.pass(slot, symbol);
            power = self.weigh_residual();
            if change < SETTLED * power {
                break;
            }
        }
        power
    }

    fn detect_users(&mut self, frame: &mut Frame, slot: &Slot) {
        let format = self.format.clone();
        if slot.active.is_empty() {
            return;
        }
        let genie = frame.hints.as_ref().filter(|hints| hints.knows_channel());
        let mut noise_power = 0.0;
        self.start_flat(slot);
        for symbol in 0..format.symbols {
            if let Some(hints) = genie {
                self.take_told(slot, symbol, hints);
            }
            noise_power += self.detect(slot, symbol) / format.symbols as f32;
            if genie.is_none() && symbol + 1 < format.symbols {
                if symbol % 2 == 0 { self.set_aside() } else { self.update_signatures(slot) }
            }
        }
        for &index in &slot.active {
            let (user, track) = (&mut frame.users[index], &self.tracks[index]);
            track.soft.deliver(&format, user);
            format.grid.by_carrier(&track.signature, &mut user.response.gains);
            format.grid.apply_code(index, &mut user.response.gains);
            describe(&format, slot, format.symbols - 1, noise_power, user);
        }
    }
}

impl Stage for Cancellation {
    type Input = Aligned;
    type Output = SoftBits<Aligned>;

    fn process(&mut self, Aligned(mut work): Aligned) -> SoftBits<Aligned> {
        self.detect_users(&mut work.frame, &work.state);
        SoftBits(Aligned(work))
    }
}
