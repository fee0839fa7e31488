//! The simulated channel: what happens between the terminals' samples and the receiver's.
//!
//! ```text
//! each user:  own start -> own radio -> multipath with Doppler -> delay, power -> own offset
//! their sum:  sample clock -> common offset, drift, phase noise -> noise and interference
//!             -> gain and phase steps -> I/Q imbalance -> DC -> converter -> scale
//! ```

mod access;
mod amplifier;
mod carrier;
mod clock;
mod free_running;
mod impairments;
mod interference;
mod medium;
mod multipath;
mod noise;
mod precoding;
mod profile;
mod settings;
mod steps;
mod tables;
mod terminal;
mod terminal_radio;
mod truth;
mod wander;

pub use clock::Clock;
pub use free_running::{FreeRunning, Passage};
pub use impairments::LEVEL_RMS;
pub use interference::PlaybackSettings;
pub use medium::Medium;
pub use multipath::Multipath;
pub use noise::add_noise;
pub use precoding::Precoding;
pub use settings::{ChannelSettings, Geometry, Redraw};
pub use terminal_radio::{TerminalFaults, TerminalRadio};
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
    Crystal,
    Radio,
    Interference,
    Steps,
}

impl Draw {
    fn stream(self, seed: u64, index: usize) -> crate::dsp::random::Rng {
        crate::dsp::random::stream(seed, &[self as u64, index as u64])
    }
}
