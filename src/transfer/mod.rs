//! From packets back to the users' files, whatever was lost, repeated or reordered on the way.
//!
//! [`Delivery`] takes every intact packet and answers with [`Notice`]s. For each user a `Sorter` decides
//! which transfer a packet belongs to, and an `Assembly` puts it in its place. `docs/transfers.md` is the user's view.

mod assembly;
mod delivery;
mod losses;
mod notice;
mod seq_set;
mod sorter;
mod store;
#[cfg(test)]
mod tests;

pub use delivery::Delivery;
pub use losses::Losses;
pub use notice::{Event, Notice};

/// No file is given more zeros than this in place of missing packets.
const MAX_ZERO_BYTES: u64 = 1 << 30;
/// A packet that is this many behind its successors is no longer expected, though still taken.
const REORDER_PACKETS: u64 = 64;
