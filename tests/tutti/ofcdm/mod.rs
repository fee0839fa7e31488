//! OFCDM.

mod curves;
mod link;
