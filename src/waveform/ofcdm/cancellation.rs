//! Channel tracking with soft interference cancellation.
//!
//! Each user has a signature `a ∘ c`, which starts flat. In each symbol, despreading gives first
//! decisions; then user after user is matched against what the others leave, and its decision is
//! renewed. What is left at the end, turned back by a user's decisions and smoothed across the
//! subcarriers, is the error of that user's `a`, and a share of it is added.
//!
//! ```text
//! cells ─ first decisions ─ passes ─┬─ soft bits
//!               ▲                   │
//!               └─ signature update ┘
//! ```
//!
//! Where despreading alone leaves every user well above what its code needs, its soft bits are taken,
//! and the loop runs only over the last few symbols, to measure the channels.

mod hits;

use super::carrier_smoother::CarrierSmoother;
use super::cells::code;
use super::format::Format;
use super::settings::{Design, Tracking};
use super::soft_output::{SoftOutput, chip_snr_db, pilot_blocks};
use super::values::{Aligned, Slot};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Tone, ZERO, vector};
use crate::link::Code;
use crate::waveform::{Frame, Hints, SoftBits, Stage, UserFrame};
use hits::Losses;
use std::sync::Arc;

/// Errors look smaller than they are once decisions have been fitted to them, so decisions are made
/// with this share of the confidence that they would give.
const CONFIDENCE: f32 = 0.7;
/// Passes end once one changes the residual by less than this share of its power.
const SETTLED: f32 = 0.1;
/// The residual's power is never taken to be below this, in a frame of unit power.
const LEAST_POWER: f32 = 1e-5;
/// Despreading is enough at this multiple of the SINR at which a channel has just the link's capacity:
/// 7 dB, of which the convolutional code needs 4.
const SINR_MARGIN: f64 = 5.0;
/// The channels are then measured on this many symbols, which take a flat start to within a tenth.
const MEASURED_SYMBOLS: usize = 8;

/// What is kept of one user.
#[derive(Clone)]
struct Track {
    code: Vec<f32>,
    pilots: Vec<Block>,
    /// Laid out like a symbol, and without the phase that alignment has found.
    signature: Vec<Block>,
    /// The signature, while a symbol that was hit is detected with less.
    whole_signature: Vec<Block>,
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
    /// Infinite unless a retry stands behind this stage, for the exceptions.
    enough_sinr: f32,
    tracks: Vec<Track>,
    /// The symbol in hand, less every user's decisions.
    residual: Vec<Block>,
    earlier_residual: Vec<Block>,
    /// For each column: `1 / power` of the residual's cells.
    weights: Vec<[f32; LANES]>,
    smoother: CarrierSmoother,
    losses: Losses,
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
            whole_signature: Vec::new(),
            earlier_decisions: vec![Block::default(); grid.columns()],
            decisions: vec![Block::default(); grid.columns()],
            energies: vec![[0.0; LANES]; grid.columns()],
            soft: SoftOutput::new(&format),
        };
        let bits_per_symbol = format.link.modulation.bits_per_symbol() as f64 * format.link.code.rate();
        let may_spare = format.link.code != Code::None && design.settings.retries > 0;
        Self {
            tracking,
            enough_sinr: if may_spare {
                (SINR_MARGIN * (bits_per_symbol.exp2() - 1.0)) as f32
            } else {
                f32::INFINITY
            },
            tracks: pilot_blocks(&format).into_iter().enumerate().map(track).collect(),
            residual: vec![Block::default(); grid.blocks()],
            earlier_residual: vec![Block::default(); grid.blocks()],
            weights: vec![[0.0; LANES]; grid.columns()],
            smoother: CarrierSmoother::new(grid, tracking.smoothing_subcarriers),
            losses: Losses::default(),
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
        let format = &*self.format;
        let arrival = slot.arrival.unwrap_or_default();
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
        let grid = self.format.grid;
        let modulation = self.format.link.modulation;
        self.residual.copy_from_slice(&slot.cells[symbol * grid.blocks()..][..grid.blocks()]);
        vectorised!(|simd| for &user in &slot.active {
            let track = &mut self.tracks[user];
            let level = &slot.levels[user];
            let turn = Lanes::splat(simd, level.phasors[symbol]);
            let weight = CONFIDENCE * level.amplitude / level.variance;
            for column in 0..grid.columns() {
                let residual = grid.column_mut(&mut self.residual, column);
                let signature = grid.column(&track.signature, column);
                let index = symbol * grid.columns() + column;
                let decision = match track.pilots.get(index) {
                    Some(pilot) => pilot.get(simd),
                    None => {
                        let z = slot.despread[index * grid.spreading + user].get(simd).mul_conj(turn);
                        modulation.soften(z.scale(weight), Reals::splat(simd, weight * level.amplitude)).mean
                    }
                } * turn;
                let negated = decision.scale(-1.0);
                let mut energy = Reals::splat(simd, 0.0);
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
        let grid = self.format.grid;
        let modulation = self.format.link.modulation;
        vectorised!(|simd| {
            let mut changed = Reals::splat(simd, 0.0);
            for &user in &slot.active {
                let track = &mut self.tracks[user];
                let turn = Lanes::splat(simd, slot.levels[user].phasors[symbol]);
                for column in 0..grid.columns() {
                    let residual = grid.column_mut(&mut self.residual, column);
                    let signature = grid.column(&track.signature, column);
                    let old = track.decisions[column].get(simd);
                    let energy = Reals::load_array_ref(simd, &track.energies[column]);
                    let mut z = old.scale(energy);
                    for chip in 0..grid.spreading {
                        z += residual[chip].get(simd).mul_conj(signature[chip].get(simd));
                    }
                    let weight = Reals::load_array_ref(simd, &self.weights[column]);
                    let matched = z.mul_conj(turn).scale(weight);
                    let snr = energy * weight;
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
        let residuals = [&self.earlier_residual[..], &self.residual];
        let spreading = self.format.grid.spreading;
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

    /// Leaves the symbol's decisions and residual, after at most `passes`, and returns the residual's
    /// power.
    fn detect(&mut self, slot: &Slot, symbol: usize, passes: usize) -> f32 {
        self.subtract_first_decisions(slot, symbol);
        let mut power = self.weigh_residual();
        for _ in 0..passes {
            let change = self.pass(slot, symbol);
            power = self.weigh_residual();
            if change < SETTLED * power {
                break;
            }
        }
        power
    }

    /// Like [`Self::detect`] for a symbol that has its `losses`: the signatures lose as much, and the
    /// residual teaches less where they do.
    fn detect_hit(&mut self, slot: &Slot, symbol: usize, passes: usize) -> f32 {
        for &user in &slot.active {
            let track = &mut self.tracks[user];
            track.whole_signature.clone_from(&track.signature);
            self.losses.apply(&mut track.signature);
        }
        let power = self.detect(slot, symbol, passes);
        for &user in &slot.active {
            let track = &mut self.tracks[user];
            std::mem::swap(&mut track.signature, &mut track.whole_signature);
        }
        self.losses.apply(&mut self.residual);
        power
    }

    /// Runs the loop from `first_symbol` on, and returns the residual's mean power.
    fn run(&mut self, frame: &Frame, slot: &Slot, first_symbol: usize, passes: usize) -> f32 {
        let Format { symbols, preamble_symbols, .. } = *self.format;
        let genie = frame.hints.as_ref().filter(|hints| hints.knows_channel());
        let mut noise_power = 0.0;
        self.start_flat(slot);
        for symbol in first_symbol..symbols {
            if let Some(hints) = genie {
                self.take_told(slot, symbol, hints);
            }
            let passes = if symbol < preamble_symbols { 0 } else { passes };
            noise_power += match self.losses.look(&self.format, frame, slot, symbol) {
                true => self.detect_hit(slot, symbol, passes),
                false => self.detect(slot, symbol, passes),
            };
            if genie.is_none() && symbol + 1 < symbols {
                if (symbol - first_symbol).is_multiple_of(2) {
                    self.set_aside()
                } else {
                    self.update_signatures(slot)
                }
            }
        }
        noise_power / (symbols - first_symbol) as f32
    }

    /// Detects the whole slot by cancellation.
    pub(super) fn cancel(&mut self, frame: &mut Frame, slot: &Slot) {
        let noise_power = self.run(frame, slot, 0, self.tracking.passes);
        for &index in &slot.active {
            self.report(slot, index, noise_power, &mut frame.users[index]);
        }
        tracing::trace!(noise_power, "cancelled");
    }

    /// Takes the despread symbols as they are, and only measures the channels.
    fn spare(&mut self, frame: &mut Frame, slot: &Slot) {
        let noise_power = self.run(frame, slot, self.format.symbols.saturating_sub(MEASURED_SYMBOLS), 0);
        for &index in &slot.active {
            self.tracks[index].soft.put_despread(&self.format, slot, index);
            self.report(slot, index, noise_power, &mut frame.users[index]);
        }
        tracing::trace!(noise_power, "despreading is enough");
    }

    fn report(&self, slot: &Slot, index: usize, noise_power: f32, user: &mut UserFrame) {
        let format = &*self.format;
        let track = &self.tracks[index];
        track.soft.deliver(format, user);
        *user.iterations.get_or_insert(0) += 1;

        let last_symbol = format.symbols - 1;
        let response = &mut user.response;
        (response.first_cycles, response.step_cycles) = format.frequencies();
        response.at_sample = format.window_centre(last_symbol) + slot.delays_samples[last_symbol];
        format.grid.by_carrier(&track.signature, &mut response.gains);
        format.grid.apply_code(index, &mut response.gains);
        format.advance_by(-slot.delays_samples[last_symbol]).rotate(&mut response.gains);
        user.snr_db = chip_snr_db(vector::energy(&response.gains) / response.gains.len() as f32, noise_power);
    }
}

impl Stage for Cancellation {
    type Input = Aligned;
    type Output = SoftBits<Aligned>;

    fn process(&mut self, Aligned(mut work): Aligned) -> SoftBits<Aligned> {
        let slot = &mut *work.state;
        let is_told = work.frame.hints.as_ref().is_some_and(Hints::knows_channel);
        slot.was_spared =
            !is_told && slot.active.iter().all(|&user| slot.levels[user].sinr() > self.enough_sinr);
        match (slot.active.is_empty(), slot.was_spared) {
            (true, _) => {}
            (false, true) => self.spare(&mut work.frame, slot),
            (false, false) => self.cancel(&mut work.frame, slot),
        }
        SoftBits(Aligned(work))
    }
}

#[cfg(test)]
mod tests;
