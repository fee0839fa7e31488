//! OFDM-IDMA.

mod curves;
mod link;
