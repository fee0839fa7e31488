//! Radios, through SoapySDR.
//!
//! A [`Profile`] says which device to open and how its driver behaves. [`Radio::open`] opens it,
//! and gives a [`RadioSource`] and a [`RadioSink`], each with the [`Tuning`] that was read back.
//! Everything is written against the traits of `driver`; only `soapy` calls the library.

mod arguments;
mod clock;
mod device;
mod driver;
mod gain;
mod profile;
mod reader;
mod sink;
mod source;
mod tuning;
mod writer;

#[cfg_attr(not(feature = "soapy"), path = "no_soapy.rs")]
mod soapy;

pub use device::{Radio, find_radios};
pub use gain::Gain;
pub use profile::Profile;
pub use reader::RxCounters;
pub use sink::RadioSink;
pub use source::RadioSource;
pub use tuning::{Request, Tuning};
pub use writer::TxCounters;
