//! Whole runs, from opening the input to the summary: what `rx`, `tx` and `loopback` do once their
//! arguments are understood. Nothing here prints a result; that is the [`Operator`]'s part.

mod capture;
mod dumping;
mod input;
mod observers;
mod pace;
mod preview;
mod receiving;
mod retuning;
mod run;
mod sending;
mod stated;
mod steering;

pub use input::{Opened, Placement};
pub use observers::Page;
pub use pace::Paced;
pub use receiving::{Outputs, Receiving};
pub use run::{Ending, Observer, Run};
pub use sending::{Payloads, write_recording};
pub use steering::Joining;

use crate::report::Summary;
use crate::transfer::Notice;
use crate::{Reception, Result};

/// Whoever has started a run, follows it and may stop it.
pub trait Operator {
    fn stop_requested(&self) -> bool;

    /// Work that had an end was stopped before it.
    fn mark_cut_short(&self);

    /// A run that was to be strict heard nothing, or a transfer with something missing.
    fn mark_not_whole(&self);

    /// The packets of one frame, which cost nothing unless they are taken.
    fn receptions(&self, receptions: &mut dyn Iterator<Item = Reception>) -> Result<()>;

    fn notice(&self, notice: &Notice) -> Result<()>;

    /// The run so far, about ten times a second; None once there is no more.
    fn progress(&self, summary: Option<&Summary>);

    fn summary(&self, summary: &Summary) -> Result<()>;
}
