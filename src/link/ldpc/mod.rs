//! The LDPC codes of 5G, as in 3GPP TS 38.212, for any length and rate.

mod base_graph_1;
mod base_graph_2;
mod decoder;
mod graph;
mod layered;
#[cfg(test)]
mod plain;
mod public;
#[cfg(test)]
mod tests;
mod transport;

pub use decoder::LdpcOutcome;
pub(super) use decoder::{DEFAULT_ITERATIONS, Propagation};
pub use public::Ldpc;
pub(super) use transport::Transport;
