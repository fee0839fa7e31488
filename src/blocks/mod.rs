//! FutureSDR blocks. They move chunks and frames and do no arithmetic of their own.

mod embedded;
mod meters;
mod queue;
pub mod runtime;
mod source;
mod stage;
mod sync;

pub use embedded::ReceiverBlock;
pub use meters::Meters;
pub use queue::{Return, Tap};
pub use source::SourceBlock;
pub use stage::StageBlock;
pub use sync::SyncBlock;
