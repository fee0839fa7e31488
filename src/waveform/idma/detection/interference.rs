//! How much of all else a user's cells hold, once the others' estimates are subtracted.
//!
//! Offsets smear one user's doubt about a chip over another's subcarriers. That doubt is therefore
//! given one shape across the band for the frame, and one level for each symbol. What the model does
//! not know of shows in the cells themselves: wrong estimates and unseen users raise a symbol's
//! level, a foreign signal that of the tiles that it hits, and an overlapping frame gives all of
//! them its [colour](super::colour).

use super::canceller::{Channels, Precisions, View};
use super::colour;
use crate::dsp::simd::*;
use crate::dsp::strip::PerLane;
use crate::waveform::idma::format::Format;
use crate::waveform::idma::values::{Burst, MIN_NOISE_POWER, TILE_CARRIERS};

/// A tile is hit if it has this many times the expected power. Sixteen cells of Gaussian noise
/// have it four times in a million.
const HIT_RATIO: f32 = 2.5;
/// A symbol's noise is at most this many times all that is left in it, whatever the preamble had.
/// The margin is seven standard deviations of the energy of 896 cells.
const NOISE_MARGIN: f32 = 1.25;

/// The mean powers in one tile of each symbol of a strip.
#[derive(Clone, Copy, Default)]
pub struct TilePowers {
    /// Of the cells.
    pub all: PerLane,
    /// Of the user's gains.
    pub own: PerLane,
}

/// What an observation of one strip has shown.
pub struct Seen<'a> {
    pub tiles: &'a [TilePowers],
    /// The energy on the subcarriers that nobody's estimate explains.
    pub unexplained: PerLane,
}

/// One user in the symbols of one strip.
#[derive(Clone, Copy, Default)]
struct Presence {
    power: PerLane,
    /// The mean variance of its chips.
    doubt: PerLane,
}

pub struct Interference {
    symbols: usize,
    channels: Channels,
    noise_power: f32,
    /// By user and strip; all zeros for a user that is absent.
    presences: Vec<Vec<Presence>>,
    /// By strip and tile: what the front end's defences have done to the cells.
    damage: Vec<PerLane>,
    /// By subcarrier, each user's power times its mean doubt over the frame, and the sum over users.
    doubt_shapes: Vec<Vec<f32>>,
    total_shape: Vec<f32>,
    user: usize,
    /// For the selected user, at a level of 1: each subcarrier's precision, and each tile's power.
    by_carrier: Vec<f32>,
    tile_shape: Vec<f32>,
    /// Of one strip's tiles: the power that they hold over the power expected, by symbol and on the whole.
    ratios: Vec<PerLane>,
    colour: Vec<f32>,
    /// Its precisions, strip after strip.
    by_tile: Vec<PerLane>,
    by_symbol: Vec<PerLane>,
}

impl Interference {
    pub fn new(format: &Format) -> Self {
        let tiles = format.carriers.div_ceil(TILE_CARRIERS);
        Self {
            symbols: format.symbols,
            channels: Channels::HoldStill,
            noise_power: 0.0,
            presences: vec![vec![Presence::default(); format.strips()]; format.link.users],
            damage: Vec::new(),
            doubt_shapes: vec![vec![0.0; format.carriers]; format.link.users],
            total_shape: vec![0.0; format.carriers],
            user: 0,
            by_carrier: vec![0.0; format.carriers],
            tile_shape: vec![0.0; tiles],
            ratios: vec![PerLane::default(); tiles],
            colour: vec![1.0; tiles],
            by_tile: vec![PerLane::default(); format.strips() * tiles],
            by_symbol: vec![PerLane::default(); format.strips()],
        }
    }

    pub fn start(&mut self, burst: &Burst, channels: Channels) {
        self.channels = channels;
        self.noise_power = burst.noise_power;
        self.damage.clone_from(&burst.damage);
        self.presences.iter_mut().for_each(|strips| strips.fill(Presence::default()));
        self.total_shape.fill(0.0);
        for &user in &burst.active {
            let power = [burst.estimates[user].power(); LANES];
            self.presences[user].fill(Presence { power, doubt: [1.0; LANES] });
            self.doubt_shapes[user].fill(0.0);
            self.reshape(burst, user);
        }
    }

    /// Brings `user`'s part of the shape up to date, and makes it the selected one. Fading channels
    /// have no shape that lasts.
    fn reshape(&mut self, burst: &Burst, user: usize) {
        self.user = user;
        let strips = &self.presences[user];
        let lanes = |strip: usize| &strips[strip].doubt[..(self.symbols - strip * LANES).min(LANES)];
        let doubt = (0..strips.len()).map(|strip| sum(lanes(strip))).sum::<f32>() / self.symbols as f32;
        let weight = if self.channels == Channels::HoldStill { doubt } else { 0.0 };
        let gains = &burst.estimates[user].gains[..];
        let own = &mut self.doubt_shapes[user][..];
        let total = &mut self.total_shape[..];
        vectorised!(move |simd| for at in steps(total.len()) {
            let new = Lanes::load(simd, gains, at).norm_sqr() * weight;
            store_reals(load_reals(simd, total, at) - load_reals(simd, own, at) + new, total, at);
            store_reals(new, own, at);
        })
    }

    /// Ends the last user's turn, and finds the shape that `user` sees.
    pub fn select(&mut self, burst: &Burst, user: usize) {
        self.reshape(burst, self.user);
        self.user = user;
        let shape = &mut self.by_carrier[..];
        for ((power, total), own) in shape.iter_mut().zip(&self.total_shape).zip(&self.doubt_shapes[user]) {
            *power = self.noise_power + (total - own).max(0.0);
        }
        let mean = sum(shape) / shape.len() as f32;
        let tile_shape = &mut self.tile_shape[..];
        vectorised!(move |simd| for (tile, at) in steps(shape.len()).enumerate() {
            let powers = load_reals(simd, shape, at);
            tile_shape[tile] = powers.reduce_sum() / (mean * (shape.len() - at).min(TILE_CARRIERS) as f32);
            store_reals(Reals::splat(simd, mean) / powers, shape, at);
        })
    }

    /// Takes the selected user's mean `power` in each symbol, and its chips' mean energy.
    pub fn note(&mut self, strip: usize, power: PerLane, certainty: PerLane) {
        let doubt = certainty.map(|energy| (1.0 - energy).max(0.0));
        self.presences[self.user][strip] = Presence { power, doubt };
    }

    pub fn own_doubts(&self, strip: usize) -> PerLane {
        self.presences[self.user][strip].doubt
    }

    /// Sets the precisions of the strip in `view`.
    pub fn measure(&mut self, view: &View, seen: &Seen) {
        let tiles = self.tile_shape.len();
        let carriers = self.by_carrier.len();
        let own_doubts = self.own_doubts(view.strip);
        // A fading user's own power is too uncertain to tell a hit by.
        let hit_ratio = if self.channels == Channels::HoldStill { HIT_RATIO } else { f32::INFINITY };
        let damage = self.damage.get(view.strip * tiles..).unwrap_or_default();
        let precisions = &mut self.by_tile[view.strip * tiles..][..tiles];
        self.by_symbol[view.strip] = vectorised!(|simd| {
            let load = |values: &PerLane| Reals::load_array_ref(simd, values);
            let zero = Reals::splat(simd, 0.0);
            let unexplained = load(&seen.unexplained) / carriers as f32;
            let mut expected = (unexplained * NOISE_MARGIN).min(self.noise_power).max(MIN_NOISE_POWER);
            for (user, strips) in self.presences.iter().enumerate() {
                if user != self.user {
                    expected += load(&strips[view.strip].power) * load(&strips[view.strip].doubt);
                }
            }

            // For now `precisions` holds the level of each tile that is hit, and zero elsewhere.
            let [mut own_power, mut hit_power] = [zero; 2];
            for (index, (tile, level)) in seen.tiles.iter().zip(precisions.iter_mut()).enumerate() {
                let share = (carriers - index * TILE_CARRIERS).min(TILE_CARRIERS) as f32 / carriers as f32;
                let others = load(&tile.all) - load(&tile.own);
                let usual = expected * self.tile_shape[index];
                let is_hit = load(&tile.all).simd_gt((load(&tile.own) + usual) * hit_ratio);
                own_power += load(&tile.own) * share;
                hit_power += is_hit.select(others - usual, zero) * share;
                *level = (is_hit.select(others, zero) / self.tile_shape[index]).to_array();
            }

            let level = expected.max(unexplained - hit_power - own_power * load(&own_doubts));
            let live = first_lanes(simd, view.symbols);

            // Where the user is the stronger, the error of its own power would pass for a colour.
            let is_drowned = own_power.simd_lt(level);
            let counts =
                if self.channels == Channels::HoldStill { is_drowned.select(live, zero) } else { zero };
            let per_level = Reals::splat(simd, 1.0) / level;
            for ((ratios, tile), shape) in self.ratios.iter_mut().zip(seen.tiles).zip(&self.tile_shape) {
                *ratios = ((load(&tile.all) - load(&tile.own)) * per_level * shape.recip()).to_array();
            }
            let own_share = (own_power * per_level * counts).reduce_max();
            colour::measure(&self.ratios, counts.to_array(), own_share, &mut self.colour);

            for (index, precision) in precisions.iter_mut().enumerate() {
                let damage = if damage.is_empty() { zero } else { load(&damage[index]) };
                let coloured = is_drowned.select(level * self.colour[index], level);
                *precision = (live / (coloured.max(load(precision)) + damage)).to_array();
            }
            (live / level).to_array()
        });
    }

    pub fn precisions(&self, strip: usize) -> Precisions<'_> {
        let tiles = self.tile_shape.len();
        Precisions {
            by_carrier: &self.by_carrier,
            by_tile: &self.by_tile[strip * tiles..][..tiles],
            tile_bits: TILE_CARRIERS.ilog2(),
            by_symbol: &self.by_symbol[strip],
        }
    }
}

fn sum(values: &[f32]) -> f32 {
    vectorised!(move |simd| {
        let mut total = Reals::splat(simd, 0.0);
        for at in steps(values.len()) {
            total += load_reals(simd, values, at);
        }
        total.reduce_sum()
    })
}

#[cfg(test)]
mod tests {
    use super::super::canceller::Gains;
    use super::*;
    use crate::dsp::Complex32;
    use crate::dsp::strip::Tones;
    use crate::waveform::idma::format::tests::format;
    use crate::waveform::idma::values::tests::burst;

    /// User 0 has power 1. User 1 has 3 in the lower half of the band and 1 in the upper, and is
    /// half known; the noise is 0.5. Symbol 1 has more noise, and symbol 2 a foreign signal in one tile.
    #[test]
    fn each_cell_is_weighed_by_the_power_of_all_else_in_it() {
        let format = format("fft_size = 64\nactive_subcarriers = 64\nspreading = 2\nsymbols = 4");
        let own = [Complex32::ONE; 64];
        let other: Vec<_> =
            (0..64).map(|k| Complex32::from(if k < 32 { 3f32.sqrt() } else { 1.0 })).collect();
        let burst = burst(&format, &[&own, &other], 0.5);
        let mut interference = Interference::new(&format);
        interference.start(&burst, Channels::HoldStill);
        interference.select(&burst, 1);
        interference.note(0, [2.0; LANES], [0.5; LANES]);
        interference.select(&burst, 0);

        let others = |symbol: usize, tile: usize| match (symbol, tile) {
            (2, 3) => 40.0,
            _ => [2.0, 2.0, 1.0, 1.0][tile] * if symbol == 1 { 1.5 } else { 1.0 },
        };
        let powers = |tile| TilePowers {
            all: std::array::from_fn(|symbol| 1.0 + others(symbol, tile)),
            own: [1.0; LANES],
        };
        let unexplained =
            std::array::from_fn(|symbol| (0..4).map(|tile| 16.0 * powers(tile).all[symbol]).sum());
        let gains = Gains::Still(&own);
        let view = View { strip: 0, symbols: 3, offset_subcarriers: 0.0, rotation: Tones::default(), gains };
        interference.measure(&view, &Seen { tiles: &[0, 1, 2, 3].map(powers), unexplained });

        for carrier in 0..64 {
            let precisions = vectorised!(|simd| interference.precisions(0).at(simd, carrier).to_array());
            for (symbol, precision) in precisions.into_iter().enumerate() {
                let expected = if symbol < 3 { f32::recip(others(symbol, carrier / 16)) } else { 0.0 };
                assert!((precision - expected).abs() < 1e-5, "symbol {symbol}, subcarrier {carrier}");
            }
        }
    }
}
