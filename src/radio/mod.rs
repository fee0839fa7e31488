//! Radios, through SoapySDR.
//!
//! A [`Profile`] says which device to open and how its driver behaves. [`Radio::open`] opens it,
//! and gives a [`source::RadioSource`] and a [`RadioSink`], each with the [`Tuning`] that was read back.
//! A [`Broadcast`] keeps a sink fed, and a [`Duplex`] listens to one while it is sent.
//! Everything is written against the traits of `driver`; only `soapy` calls the library.

mod arguments;
mod broadcast;
mod check;
mod clock;
mod continuity;
mod counters;
mod device;
mod driver;
mod duplex;
mod gain;
mod habits;
mod profile;
mod reader;
mod sharing;
mod sink;
mod source;
mod tuning;
mod writer;

#[cfg_attr(not(feature = "soapy"), path = "no_soapy.rs")]
mod soapy;

pub use broadcast::Broadcast;
pub use check::{Check, Spur};
pub use continuity::Timestamps;
pub use counters::{RxCounters, TxCounters};
pub use device::{Radio, find_radios};
pub use duplex::{Duplex, Losses};
pub use gain::Gain;
pub use profile::Profile;
pub use sink::RadioSink;
pub use tuning::{Request, Tuning};
