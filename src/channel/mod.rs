//! The simulated channel: what happens between the terminals' samples and the receiver's.
//!
//! ```text
//! each user:  multipath with Doppler -> delay, power -> own carrier offset
//! their sum:  sample clock -> common offset, drift, phase noise -> noise and interference
//!             -> I/Q imbalance -> DC -> converter -> scale
//! ```

mod carrier;
mod impairments;
mod medium;
mod multipath;
mod precoding;
mod profile;
mod settings;
mod terminal;
mod truth;
mod wander;

pub use medium::Medium;
pub use multipath::Multipath;
pub use precoding::Precoding;
pub use profile::Fading;
pub use settings::{ChannelSettings, Geometry, Redraw};
pub use truth::Truth;

/// Separates the random streams under one seed.
#[derive(Clone, Copy)]
enum Draw {
    Terminal,
    Activity,
    Gaps,
    Carrier,
    Noise,
    Wander,
}

impl Draw {
    fn stream(self, seed: u64, index: usize) -> crate::dsp::random::Rng {
        crate::dsp::random::stream(seed, &[self as u64, index as u64])
    }
}
