//! What the user gets: counts, tables, JSON lines and the users' files.

mod benchmark;
pub mod curves;
mod delivery;
pub mod json;
mod plot;
pub mod spectrum;
mod summary;
mod table;
mod tally;

pub use benchmark::{Benchmark, Latencies, peak_memory_mb};
pub use delivery::{Delivery, Missing};
pub use summary::Summary;
pub use table::{Table, or_dash};
pub use tally::{Tally, UserTally};
