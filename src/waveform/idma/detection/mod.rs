//! Detection: the feedback loop between all users' sum and each user's despreader.
//!
//! ```text
//!             ┌───────────── soft chips ── respreading ◄────────────┐
//!             ▼                                │                    │
//! windows ─ canceller ─ cells ─ despreading ───┼── points ─ phase ──┴─ decoder, CRC
//!                                  ▲    │      ▼
//!                                  │  clock  channel, still or fading
//!                                  └────┴──────┘
//! ```
//!
//! | Box | File |
//! |---|---|
//! | the order of the users' turns, and when they end | `rounds.rs`, `prospects.rs` |
//! | one turn, through the boxes below | `user_pass.rs` |
//! | canceller | `ese.rs`, or `resynthesis.rs` with `interference.rs` and `colour.rs` |
//! | despreading and respreading | `despreading.rs` |
//! | clock | `clock.rs` |
//! | phase | `harmonic.rs`, `phase.rs` |
//! | a fading channel | `motion.rs`, `fading.rs`, `doppler.rs` |

mod canceller;
mod clock;
mod colour;
mod despreading;
mod doppler;
mod ese;
mod fading;
mod harmonic;
mod interference;
mod motion;
mod phase;
mod prospects;
mod results;
mod resynthesis;
mod rounds;
mod user_pass;

use super::settings::Design;
use super::values::{Estimated, Spectra};
use crate::waveform::{SoftBits, Stage};
use ese::Ese;
use resynthesis::Resynthesis;
use rounds::Rounds;

/// The stage `resynthesis+fft+despreading`: a loop that rebuilds each user in time, at its own
/// offset, and subtracts it.
pub struct ResynthesisDetection(Rounds);

impl ResynthesisDetection {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        Self(Rounds::new(design, Box::new(Resynthesis::new(design.format.clone()))))
    }
}

impl Stage for ResynthesisDetection {
    type Input = Estimated;
    type Output = SoftBits<Estimated>;

    fn process(&mut self, Estimated(mut work): Estimated) -> SoftBits<Estimated> {
        self.0.detect(&mut work.frame, &mut work.state);
        SoftBits(Estimated(work))
    }
}

/// The stage `ese+despreading`: the paper's loop between the elementary signal estimator and each
/// user's despreader.
pub struct EseDetection(Rounds);

impl EseDetection {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        Self(Rounds::new(design, Box::new(Ese::new(design.format.clone()))))
    }
}

impl Stage for EseDetection {
    type Input = Spectra;
    type Output = SoftBits<Spectra>;

    fn process(&mut self, Spectra(mut work): Spectra) -> SoftBits<Spectra> {
        self.0.detect(&mut work.frame, &mut work.state);
        SoftBits(Spectra(work))
    }
}
