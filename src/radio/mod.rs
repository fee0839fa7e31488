//! Radios, through SoapySDR.
//!
//! A [`Profile`] says which device to open and how its driver behaves. [`Radio::open`] opens it,
//! and gives a [`source::RadioSource`] and a [`RadioSink`], each with the [`Tuning`] that was read back.
//! A [`Broadcast`] keeps a sink fed, and a [`Duplex`] listens to one while it is sent.
//! Everything is written against the traits of `driver`; only `soapy` calls the library.

mod arguments;
mod broadcast;
mod clock;
mod device;
mod driver;
mod duplex;
mod gain;
mod profile;
mod reader;
mod sink;
mod source;
mod tuning;
mod writer;

#[cfg_attr(not(feature = "soapy"), path = "no_soapy.rs")]
mod soapy;

pub use broadcast::Broadcast;
pub use device::{Radio, find_radios};
pub use duplex::{Duplex, Losses};
pub use gain::Gain;
pub use profile::Profile;
pub use reader::RxCounters;
#[allow(unused_imports)]
pub use sink::RadioSink;
pub use tuning::{Request, Tuning};
pub use writer::TxCounters;
