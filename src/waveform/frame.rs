//! The unit of work after frame sync: one frame's samples, and all that stages learn from them.

use super::Hints;
use crate::dsp::Complex32;
use crate::link::Packet;
use std::any::Any;

/// Frames are recycled, so their buffers grow once.
#[derive(Default)]
pub struct Frame {
    /// Where in the front end's output the detector puts the frame's start.
    pub start_sample: i64,
    /// The frame, with the layout's margin on each side, scaled to unit power.
    pub samples: Vec<Complex32>,
    /// The factor by which `samples` were scaled.
    pub gain: f32,
    /// The one user that the detector found, where users have no common timing.
    pub only_user: Option<usize>,
    /// The carrier offset in cycles per sample, if the detector measured it.
    pub coarse_cfo_cycles: Option<f64>,
    /// The stream has a break inside this frame.
    pub spans_gap: bool,
    /// None unless the receiver is told something.
    pub hints: Option<Hints>,
    pub users: Vec<UserFrame>,
    pub work: Work,
}

/// One user's part of a frame. The rest means nothing unless `present` is set.
#[derive(Clone, Default)]
pub struct UserFrame {
    pub present: bool,
    /// How long after the frame's `start_sample` this user's frame arrives.
    pub delay_samples: f64,
    pub snr_db: Option<f32>,
    /// The whole carrier offset, in cycles per sample.
    pub cfo_cycles: Option<f64>,
    pub response: Response,
    /// A few hundred equalised symbols, for display.
    pub constellation: Vec<Complex32>,
    /// One soft bit for each coded bit.
    pub llrs: Vec<f32>,
    pub packet: Packet,
}

/// A channel estimate on evenly spaced frequencies, at the level of the frame's samples, with
/// delays counted from the frame's `start_sample`. Its common phase is arbitrary.
#[derive(Clone, Default)]
pub struct Response {
    /// The moment that it holds for, in samples from the frame's start.
    pub at_sample: f64,
    pub first_cycles: f64,
    pub step_cycles: f64,
    /// Empty if there is no estimate.
    pub gains: Vec<Complex32>,
}

/// What a waveform's stages hand to each other.
#[derive(Default)]
pub struct Work(Option<Box<dyn Any + Send>>);

impl Work {
    /// The waveform's own state. At the first stage it still holds an earlier frame's values.
    pub fn get<T: Any + Send + Default>(&mut self) -> &mut T {
        self.0.take_if(|state| !state.is::<T>());
        self.0
            .get_or_insert_with(|| Box::new(T::default()))
            .downcast_mut()
            .expect("the type was just checked")
    }
}

impl UserFrame {
    /// Forgets the last frame but keeps its buffers.
    pub(super) fn reset(&mut self) {
        (self.present, self.delay_samples, self.snr_db, self.cfo_cycles) = (false, 0.0, None, None);
        self.response.gains.clear();
        self.constellation.clear();
        self.packet.clear();
    }
}
