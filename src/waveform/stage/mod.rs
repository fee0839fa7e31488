//! Stages: the steps from a frame's samples to its packets, and how they are put in a row.

mod arrays;
mod catalogue;
mod constellation;
mod decoding;
mod erased;
mod frame;
mod hints;
mod registry;
mod values;

pub use super::front_end::Hits;
pub use arrays::{Array, Inspect, Numbers, Tapped};
pub use catalogue::{Catalogue, Design, Entry, Maker, adopt, wire};
pub use constellation::Constellation;
pub use decoding::Decoding;
pub use erased::{AnyStage, AnyValue};
pub use frame::{Effort, Frame, Response, UserFrame};
pub use hints::{Hints, Knowledge};
pub use registry::{Keys, register};
pub(crate) use values::values;
pub use values::{Packets, Samples, SoftBits, Value, Work};

/// One step of a receiver. It takes a frame as one type of value and hands it on as another, so a
/// wrong order does not compile:
///
/// ```compile_fail,E0308
/// use tutti::{ofdma, stage::{Samples, Stage}};
/// fn skip_acquisition(prefix_removal: &mut ofdma::PrefixRemoval, samples: Samples) {
///     prefix_removal.process(samples);
/// }
/// ```
///
/// What a stage makes of a frame must depend on that frame alone. That lets frames be shared among
/// workers, and makes a sweep's frames independent trials.
pub trait Stage: Send + 'static {
    /// What it needs.
    type Input: Value;
    /// What it hands on.
    type Output: Value;

    /// Must not panic on any finite samples. A false alarm passes through with no user present.
    fn process(&mut self, input: Self::Input) -> Self::Output;
}
