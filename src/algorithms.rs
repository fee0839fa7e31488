//! The papers' algorithms, on slices and with no frame format.
//!
//! Each is written one step a line, with its paper's equation numbers. The vector kernels in the
//! receivers are tested against these forms.

pub use crate::dsp::mmse_estimator::MmseEstimator;
pub use crate::dsp::polyphase::PolyphaseBank;
pub use crate::dsp::{ElementarySignalEstimator, SigmaPointFilter, SigmaPointRule};
pub use crate::link::ldpc::{Ldpc, LdpcOutcome};

pub use crate::dsp::{HInfinityFilter, Nlms, OrderedMmse};
