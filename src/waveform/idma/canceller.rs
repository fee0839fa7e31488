//! What the iterations need of a way to keep users out of each other's sight.

use super::values::{Belief, Burst, Estimate};
use crate::dsp::Complex32;

/// Holds the data symbols less every user's soft estimate. Users take turns: after
/// [`Self::select`], the other calls are about that user.
pub trait Canceller: Send {
    /// Starts a frame, with nothing known of anyone's chips.
    fn start(&mut self, burst: &Burst);

    /// Returns the share of `user`'s amplitude that [`Self::observe`] keeps on its own subcarriers.
    fn select(&mut self, burst: &Burst, user: usize) -> f32;

    /// Writes the user's cells with the others subtracted, and its phase and slip undone.
    fn observe(&mut self, estimate: &Estimate, symbol: usize, cells: &mut [Complex32]);

    /// Writes the inverse of the power of all else that those cells hold, and returns its mean.
    fn precisions(&self, symbol: usize, precisions: &mut [f32]) -> f32;

    /// Takes the user's new soft `chips`, and the `gains` that they are seen through.
    fn replace(&mut self, estimate: &Estimate, symbol: usize, gains: &[Complex32], chips: &[Complex32]);

    /// What the data symbols, each by itself, say of the user's offset after [`Self::replace`].
    fn offset_within_symbols(&self, _estimate: &Estimate) -> Option<Belief> {
        None
    }

    /// The energy that no user's estimate explains.
    fn unexplained(&self) -> f32;
}
