//! OFDM-IDMA.

mod curves;
mod link;
mod stream;
