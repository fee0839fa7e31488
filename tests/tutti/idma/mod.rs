//! OFDM-IDMA.

mod curves;
mod link;
mod rough_air;
mod stream;
