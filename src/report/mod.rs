//! What the user gets: counts, tables, JSON lines and the users' files.

pub mod bench;
mod benchmark;
mod bursts;
pub mod comparison;
pub mod curves;
mod diagnosis;
mod interference;
pub mod json;
pub mod own_curves;
pub mod plot;
pub mod radio_benchmark;
pub mod spectrum;
mod style;
mod summary;
mod table;
mod tally;
pub mod terminals;
pub mod web;

pub use benchmark::{Benchmark, Latencies, peak_memory_mb};
pub use bursts::FailedBursts;
pub use summary::Summary;
pub use table::{Table, or_dash};
pub use tally::{Tally, UserTally};
