//! The receiver's parts as FutureSDR blocks. They move buffers and frames, and do no arithmetic of
//! their own.
//!
//! ```text
//! SourceBlock > FrontEndBlock > SyncBlock > StageBlock > … > StageBlock > PacketBlock
//! ```
//!
//! Their stream ports, `input` and `output`, pass whole values through lock-free queues, without a
//! copy. [`ToBuffers`] and [`ToSamples`] join them to FutureSDR's ordinary sample streams.
//! `examples/wired_by_hand.rs` is a whole receiver.

mod adapters;
mod buffer;
mod cancellation;
mod embedded;
mod front_end;
mod meters;
mod packets;
mod queue;
mod radio;
pub(crate) mod runtime;
mod sink;
mod source;
mod stage;
mod sync;

pub use adapters::{ToBuffers, ToSamples};
pub use buffer::SampleBuffer;
pub(crate) use cancellation::CancellationBlock;
pub use embedded::ReceiverBlock;
pub use front_end::FrontEndBlock;
pub(crate) use meters::Meters;
pub use packets::PacketBlock;
pub use queue::{Input, Output};
pub(crate) use queue::{Tap, Waker};
pub use radio::RadioSettings;
pub use sink::SinkBlock;
pub use source::SourceBlock;
pub use stage::StageBlock;
pub use sync::SyncBlock;
