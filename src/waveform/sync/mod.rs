//! Finding frames in a stream, and cutting them out.

pub mod cancellation;
pub mod chirp;
mod frame_sync;
pub mod ration;

pub use frame_sync::{FrameSearch, FrameStart, FrameSync, Timing, Truths};
