//! What stages hand to each other. Each value owns its frame, and tells by its type how far the
//! frame has come.

use super::{Array, Frame, UserFrame};
use crate::pool::{Pool, Pooled};
use std::sync::Arc;

/// A frame, with what the stages so far have made of it.
pub trait Value: Send + Sized + 'static {
    /// What errors call it, such as "symbol windows".
    fn name() -> String;

    /// The samples, and the users' results so far.
    fn frame(&self) -> &Frame;

    /// Where a stage writes its results.
    fn frame_mut(&mut self) -> &mut Frame;

    /// A copy of its contents, as taps and Python see them.
    fn arrays(&self) -> Vec<Array> {
        Vec::new()
    }

    #[doc(hidden)]
    const IS_DECODED: bool = false;

    /// Shows `visitor` what these soft bits were detected in, if they are soft bits.
    #[doc(hidden)]
    fn visit_soft_bits<V: SoftBitsVisitor>(_visitor: V) -> Option<V::Outcome> {
        None
    }
}

/// Lets a chain that is wired by names choose the decoder for any `SoftBits<T>`.
pub trait SoftBitsVisitor {
    type Outcome;

    fn visit<T: Value>(self) -> Self::Outcome;
}

/// A frame as frame sync cuts it: what every chain begins with.
pub struct Samples(pub(crate) Pooled<Frame>);

impl Value for Samples {
    fn name() -> String {
        "frame samples".into()
    }

    fn frame(&self) -> &Frame {
        &self.0
    }

    fn frame_mut(&mut self) -> &mut Frame {
        &mut self.0
    }

    fn arrays(&self) -> Vec<Array> {
        vec![Array::complex("samples", self.0.samples())]
    }
}

/// A `T` whose present users have their soft bits.
pub struct SoftBits<T>(pub(crate) T);

impl<T: Value> SoftBits<T> {
    /// Declares that a detector has filled [`Frame::soft_bits_mut`]. What it left out counts as
    /// unknown.
    pub fn new(detected: T) -> Self {
        Self(detected)
    }

    /// What they were detected in.
    pub fn source(&self) -> &T {
        &self.0
    }
}

impl<T: Value> Value for SoftBits<T> {
    fn name() -> String {
        format!("soft bits from {}", T::name())
    }

    fn frame(&self) -> &Frame {
        self.0.frame()
    }

    fn frame_mut(&mut self) -> &mut Frame {
        self.0.frame_mut()
    }

    fn arrays(&self) -> Vec<Array> {
        let frame = self.frame();
        let soft_bits = |(index, user): (usize, &UserFrame)| {
            let padded = user.llrs.iter().copied().chain(std::iter::repeat(0.0));
            Array::real("llr", padded.take(frame.coded_bits)).of_user(index)
        };
        frame.users.iter().enumerate().filter(|(_, user)| user.present).map(soft_bits).collect()
    }

    fn visit_soft_bits<V: SoftBitsVisitor>(visitor: V) -> Option<V::Outcome> {
        Some(visitor.visit::<T>())
    }
}

/// A `T` whose present users have been decoded, well or not: what every chain ends with.
pub struct Packets<T>(pub(crate) T);

impl<T: Value> Packets<T> {
    /// What they were detected in.
    pub fn source(&self) -> &T {
        &self.0
    }

    /// The same, for another attempt at the packets that failed.
    pub fn into_source(self) -> T {
        self.0
    }
}

impl<T: Value> Value for Packets<T> {
    const IS_DECODED: bool = true;

    fn name() -> String {
        format!("packets from {}", T::name())
    }

    fn arrays(&self) -> Vec<Array> {
        let crc_ok = |(index, user): (usize, &UserFrame)| {
            Array::number("crc_ok", u8::from(user.packet.is_intact()).into()).of_user(index)
        };
        self.frame().users.iter().enumerate().filter(|(_, user)| user.present).map(crc_ok).collect()
    }

    fn frame(&self) -> &Frame {
        self.0.frame()
    }

    fn frame_mut(&mut self) -> &mut Frame {
        self.0.frame_mut()
    }
}

/// The inside of a waveform's values: a frame, its format, and the waveform's own state.
pub struct Work<Format, State> {
    pub frame: Pooled<Frame>,
    pub format: Arc<Format>,
    /// Fields that no stage has written yet hold an earlier frame's values.
    pub state: Pooled<State>,
}

impl<Format, State: Default> Work<Format, State> {
    pub fn begin(samples: Samples, format: &Arc<Format>, states: &mut Pool<State>) -> Self {
        Self { frame: samples.0, format: format.clone(), state: states.take() }
    }
}

/// Declares a waveform's values, each a name for how far its [`Work`] has come.
macro_rules! values {
    ($work:ty; $($(#[$doc:meta])* $value:ident = $name:literal;)+) => {$(
        $(#[$doc])*
        pub struct $value(pub(super) $work);

        impl $crate::waveform::stage::Value for $value {
            fn name() -> String {
                $name.into()
            }

            fn frame(&self) -> &$crate::waveform::Frame {
                &self.0.frame
            }

            fn frame_mut(&mut self) -> &mut $crate::waveform::Frame {
                &mut self.0.frame
            }

            fn arrays(&self) -> Vec<$crate::waveform::stage::Array> {
                $crate::waveform::stage::Inspect::inspect(self)
            }
        }
    )+};
}
pub(crate) use values;
