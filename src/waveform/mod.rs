//! The waveforms, and the contract between them and the rest of the program.
//!
//! A waveform is a folder that reads the `[frame]` table into a [`Waveform`]. That gives a
//! [`Modulator`] for the terminals, a [`FrameSearch`] that finds frames in a stream, and for each
//! `[receivers.NAME]` table the [`Stage`]s that turn a [`Frame`] into soft bits. The front
//! end, the cutting of frames and the link layer's decoding are the same for all.

mod chain;
pub mod common;
pub mod front_end;
pub mod idma;
pub mod ofcdm;
pub mod ofdma;
pub mod oqam;
pub mod stage;
pub mod sync;

pub use chain::Chain;
pub use front_end::{FrontEnd, Input};
pub use stage::{Frame, Hints, Knowledge, Packets, Response, Samples, SoftBits, Stage, UserFrame};
pub use sync::{FrameSearch, FrameStart, FrameSync, Timing, Truths};

use crate::Result;
use crate::channel::{Multipath, Precoding};
use crate::dsp::Complex32;
use crate::dsp::random::Rng;
use crate::link::{Code, Codec, Modulation};
use crate::settings::{Section, choices};
use std::sync::Arc;

/// The longest frame: a tenth of a second at 10 MS/s.
const MAX_FRAME_SAMPLES: usize = 1 << 20;

choices! {
    pub enum Kind {
        Ofdma = "ofdma",
        Idma = "idma",
        Oqam = "oqam",
        Ofcdm = "ofcdm",
    }
}

impl Kind {
    /// Reads and checks the `[frame]` table.
    pub fn read(self, frame: &mut Section, link: &Link) -> Result<Arc<dyn Waveform>> {
        match self {
            Self::Ofdma => ofdma::read(frame, link),
            Self::Idma => idma::read(frame, link),
            Self::Oqam => oqam::read(frame, link),
            Self::Ofcdm => ofcdm::read(frame, link),
        }
    }
}

/// The settings that every waveform has.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub sample_rate: f64,
    pub users: usize,
    pub modulation: Modulation,
    pub code: Code,
    /// The largest carrier offset common to all users that the receiver searches for.
    pub max_offset_hz: f64,
    /// What the experiment tells every receiver; nothing, on a working link.
    pub known: Knowledge,
}

impl Link {
    /// `max_offset_hz` in cycles per sample; at low rates it is cut to an eighth of the band.
    pub fn max_offset_cycles(&self) -> f64 {
        (self.max_offset_hz / self.sample_rate).min(0.125)
    }

    /// The phase noise that a receiver's tracker is to allow for, in cycles per sample.
    pub fn read_linewidth_cycles(&self, receiver: &mut Section, default_hz: f64) -> Result<f64> {
        Ok(receiver.number("linewidth_hz", 0.0..=1e5, default_hz)? / self.sample_rate)
    }

    /// The codec for frames of `frame_samples` that give each user `coded_bits`, or an error
    /// about `frame.symbols` if such frames are too long, or too short for a packet.
    pub fn codec(&self, frame: &Section, frame_samples: usize, coded_bits: usize) -> Result<Arc<Codec>> {
        if frame_samples > MAX_FRAME_SAMPLES {
            let problem =
                format!("makes a frame of {frame_samples} samples; the limit is {MAX_FRAME_SAMPLES}");
            return Err(frame.error("symbols", problem));
        }
        Codec::new(self.code, self.modulation, coded_bits, self.users)
            .map(Arc::new)
            .map_err(|problem| frame.error("symbols", problem))
    }
}

/// What the rest of the program needs to know of a waveform's frames.
///
/// Levels: a modulator puts unit mean energy in each cell (one subcarrier for one symbol) that a
/// user occupies, by a unitary transform. A user's SNR is that energy, as received, over the
/// noise's power per sample.
#[derive(Clone)]
pub struct Layout {
    /// From one frame's start to the next, back to back.
    pub frame_samples: usize,
    /// How much more the stages get on each side of a frame.
    pub margin_samples: usize,
    /// Samples per cycle of the subcarrier spacing.
    pub fft_size: usize,
    /// The share of the sample rate that all users together occupy.
    pub bandwidth: f64,
    /// The mean power of one user's samples.
    pub user_power: f64,
    /// One user's coded bits per cell that it occupies; below 1 with spreading.
    pub coded_bits_per_cell: f64,
    pub codec: Arc<Codec>,
}

impl Layout {
    /// SNR over Eb/N0, in decibels: the one definition of Eb/N0. Every bit of a packet counts as
    /// information; prefix, preamble, pilots and the code's tail are not charged.
    pub fn snr_over_ebn0_db(&self) -> f64 {
        crate::dsp::to_db(self.coded_bits_per_cell * self.codec.code().rate())
    }
}

pub trait Waveform: Send + Sync {
    fn layout(&self) -> &Layout;

    fn modulator(&self) -> Box<dyn Modulator>;

    /// None where frames have nothing to be found by, which needs known timing.
    fn frame_search(&self) -> Option<Box<dyn FrameSearch>>;

    /// A search that also parts frames which overlap. None unless such frames can be decoded one by
    /// one, and subtracted from the stream.
    fn overlap_search(&self) -> Option<Box<dyn FrameSearch>> {
        None
    }

    /// What the front end must not take for a burst. By default that is a chirp, which a search
    /// looks back over.
    fn own_signal(&self) -> front_end::OwnSignal {
        let chirp_samples = self.frame_search().map_or(0, |search| search.lookback_samples());
        front_end::OwnSignal {
            frame_samples: self.layout().frame_samples,
            chirp_samples,
            has_impulses: false,
        }
    }

    /// False where each user's frames are found, and cut, on their own.
    fn users_share_timing(&self) -> bool {
        true
    }

    /// Reads one `[receivers.NAME]` table, for a receiver that will be told `known`.
    fn receiver(&self, section: &mut Section, known: Knowledge) -> Result<Box<dyn stage::Catalogue>>;

    /// The Cramér-Rao bound on one user's offset at `snr` (a ratio), as a standard deviation in
    /// subcarriers, where the waveform has one.
    fn cfo_bound_subcarriers(&self, _snr: f64) -> Option<f64> {
        None
    }
}

/// The terminals' transmitters.
pub trait Modulator: Send {
    /// Replaces `samples` with `user`'s frame for its coded `bits`. It may run past
    /// [`Layout::frame_samples`], into the next frame.
    fn modulate(
        &mut self,
        user: usize,
        bits: &[u8],
        surroundings: Surroundings,
        samples: &mut Vec<Complex32>,
    );

    /// For a terminal that pre-equalises: the base station's measure of each subcarrier's gain, from
    /// the lowest up and of unit mean power, and of the noise. From now on they replace what it hears.
    fn feed_back(&mut self, _gains: &[Complex32], _noise_power: f64) {}

    /// The weights on the frame last modulated, if the terminal pre-equalises.
    fn precoding(&self) -> Option<Precoding> {
        None
    }
}

/// The world around a simulated terminal, for one that listens before it sends.
pub struct Surroundings<'a> {
    /// The same in both directions; a wire when no channel is applied.
    pub multipath: &'a Multipath,
    /// When this frame starts, on the multipath's clock.
    pub start_time: f64,
    pub noise_power: f64,
    pub rng: &'a mut Rng,
}
