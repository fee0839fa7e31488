//! What the loop needs of a way to keep users out of each other's sight.
//!
//! Data symbols are handled sixteen at a time, as [strips](crate::dsp::strip).

use crate::dsp::Complex32;
use crate::dsp::simd::*;
use crate::dsp::strip::{PerLane, Tones};
use crate::waveform::idma::values::{Belief, Burst, Estimate};

/// Holds the data symbols less every user's soft estimate. Users take turns: after
/// [`Self::select`], the other calls are about that user.
pub trait Canceller: Send {
    /// Starts on a frame, with nothing known of anyone's chips.
    fn start(&mut self, burst: &Burst, channels: Channels);

    /// Returns the share of `user`'s amplitude that [`Self::observe`] keeps on its own subcarriers.
    fn select(&mut self, burst: &Burst, user: usize) -> f32;

    /// Writes the user's cells with the others subtracted, and its phase and slip undone.
    fn observe(&mut self, view: &View, cells: &mut [Block]);

    /// Of the cells that were last observed in `strip`.
    fn precisions(&self, strip: usize) -> Precisions<'_>;

    /// Takes the user's new soft `chips`. With `for_good`, the user will have no further turn.
    fn replace(&mut self, view: &View, chips: &[Block], for_good: bool);

    /// What the data symbols, each by itself, say of the user's offset after [`Self::replace`].
    fn offset_within_symbols(&self, _estimate: &Estimate) -> Option<Belief> {
        None
    }

    /// The energy that no user's estimate explains.
    fn unexplained(&self) -> f32;
}

/// What an attempt at a frame takes the channels to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channels {
    HoldStill,
    Fade,
}

/// How one user is believed to lie in one strip.
pub struct View<'a> {
    pub strip: usize,
    /// The lanes from this one on take no part.
    pub symbols: usize,
    pub offset_subcarriers: f64,
    /// Across the subcarriers: each symbol's phase and slip.
    pub rotation: Tones,
    pub gains: Gains<'a>,
}

/// By subcarrier: the channel, times the sign of the chip there.
#[derive(Clone, Copy)]
pub enum Gains<'a> {
    Still(&'a [Complex32]),
    Fading(&'a [Block]),
}

impl Gains<'_> {
    #[inline(always)]
    pub fn at<S: Simd>(self, simd: S, carrier: usize) -> Lanes<S> {
        match self {
            Self::Still(gains) => Lanes::splat(simd, gains[carrier]),
            Self::Fading(gains) => gains[carrier].get(simd),
        }
    }
}

/// For each cell, the inverse of the power of all else that it holds: a factor for its subcarrier
/// times one for its tile, which is a run of subcarriers in one symbol.
#[derive(Clone, Copy)]
pub struct Precisions<'a> {
    pub by_carrier: &'a [f32],
    pub by_tile: &'a [PerLane],
    /// A tile has two to this power of subcarriers.
    pub tile_bits: u32,
    /// Of a usual cell.
    pub by_symbol: &'a PerLane,
}

impl Precisions<'_> {
    #[inline(always)]
    pub fn of_tile<S: Simd>(self, simd: S, carrier: usize) -> Reals<S> {
        Reals::load_array_ref(simd, &self.by_tile[carrier >> self.tile_bits])
    }

    #[inline(always)]
    pub fn at<S: Simd>(self, simd: S, carrier: usize) -> Reals<S> {
        self.of_tile(simd, carrier) * self.by_carrier[carrier]
    }
}
