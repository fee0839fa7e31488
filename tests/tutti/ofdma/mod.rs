//! Interleaved OFDMA.

mod curves;
mod link;
