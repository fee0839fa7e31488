//! The loop that lets terminals with radios of their own share the uplink: ranging, steering and
//! retransmission, over IP.
//!
//! A [`Base`] measures each [`Terminal`] against a grid of slots and reports what it saw. Both are
//! state machines whose only clock is their count of samples, so the same code runs on radios,
//! through pipes at any speed, and in a simulation.

mod base;
mod join;
mod listen;
mod message;
mod plan;
mod probe;
mod rehearsal;
mod simulation;
mod socket;
mod sounding;
mod terminal;
#[cfg(test)]
mod tests;
mod wire;

pub use base::TerminalState;
pub use join::{Member, Outlet};
pub use listen::Listener;
pub use plan::Plan;
pub use rehearsal::{Board, PATIENCE_SECONDS, Rehearsal};
pub use simulation::{Network, Residuals, Simulation};
pub use socket::{Endpoint, Line, random_seed};
pub use terminal::{Content, Terminal, Wishes};
