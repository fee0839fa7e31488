//! A real-time receiver for multi-user multicarrier uplinks.
//!
//! A [`Flowgraph`] describes a link. Its [`Receiver`] hears every terminal at once, and is told
//! none of their offsets, delays, powers or channels.
//!
//! ```
//! let flowgraph = tutti::Flowgraph::load("ofdma")?;
//! let air = flowgraph.simulate(&["soprano", "alto", "tenor", "bass"], 1)?;
//!
//! let mut receiver = flowgraph.receiver("best")?;
//! let mut heard = receiver.process(&air);
//! heard.extend(receiver.finish());
//! assert_eq!((heard[2].user, heard[2].payload.as_slice()), (2, &b"tenor"[..]));
//! # Ok::<(), tutti::Error>(())
//! ```
//!
//! | To | See |
//! |---|---|
//! | put that receiver in a FutureSDR flowgraph | [`ReceiverBlock`] |
//! | wire one from its blocks | [`blocks`], and the stages in [`ofdma`], [`idma`], [`oqam`] and [`ofcdm`] |
//! | replace a stage, and keep the command line | [`stage::register`], [`run_command_line`] |
//! | use one of the papers' algorithms alone | [`algorithms`] |
//!
//! # Conventions
//!
//! - A positive log-likelihood ratio means bit 0.
//! - Transforms are unitary in every formula. Subcarrier `k`, which may be negative, is bin
//!   `k mod N`.
//! - A positive carrier offset means that the signal arrives above the receiver's centre.
//! - A user's SNR is its received energy per occupied subcarrier over the noise's.
//! - Eb/N0 is that SNR per bit of the packet. Prefix, preamble and pilots are not charged.

#![warn(missing_docs)]

mod air;
pub mod algorithms;
mod allocator;
pub mod blocks;
mod channel;
mod cli;
mod control;
mod details;
mod diagnosis;
mod dsp;
mod dump;
mod error;
mod files;
mod flowgraph;
mod link;
mod pool;
#[cfg(feature = "python")]
mod python;
mod radio;
mod receiver;
mod recording;
mod report;
mod session;
mod settings;
mod stream;
mod sweep;
mod transfer;
mod waveform;

pub use allocator::OnCacheLines;
pub use blocks::ReceiverBlock;
pub use cli::run_command_line;
pub use details::Details;
pub use error::{Error, Result};
pub use flowgraph::Flowgraph;
pub use num_complex::Complex32;
pub use receiver::{Receiver, Reception};
pub use waveform::{idma, ofcdm, ofdma, oqam};

/// Stages, and the values that they hand to each other: all that a stage of your own is made of.
pub mod stage {
    pub use crate::waveform::stage::{
        Array, Constellation, Decoding, Design, Effort, Frame, Hits, Keys, Numbers, Packets, Samples,
        SoftBits, Stage, UserFrame, Value, register,
    };
}
