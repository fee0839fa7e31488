//! What tutti needs of a SoapySDR driver, with the driver's own meaning and faults left in.

use super::arguments::Arguments;
use crate::Error;
use num_complex::Complex32;
use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

pub type Outcome<T> = Result<T, Fault>;

/// A failed call: one of SoapySDR's error codes, and the driver's words if it had any.
#[derive(Clone, Debug)]
pub struct Fault {
    pub code: i32,
    pub message: String,
}

impl Fault {
    pub const TIMEOUT: i32 = -1;
    pub const CORRUPTION: i32 = -3;
    pub const OVERFLOW: i32 = -4;
    pub const NOT_SUPPORTED: i32 = -5;
    pub const LATE: i32 = -6;
    pub const UNDERFLOW: i32 = -7;

    /// An error that says what was being tried, as in "cannot `action`".
    pub fn during(self, action: impl fmt::Display) -> Error {
        Error::Radio(format!("cannot {action}: {self}"))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // UHD's messages run over several lines.
        let words: Vec<_> = self.message.split_whitespace().collect();
        match words[..] {
            [] => write!(f, "the driver returned error {}", self.code),
            _ => f.write_str(&words.join(" ")),
        }
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::Radio(fault.to_string())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Receive,
    Transmit,
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Receive => "receive",
            Self::Transmit => "transmit",
        })
    }
}

/// What stands between tutti and a radio.
pub struct Software {
    pub library_version: String,
    pub driver: String,
    pub driver_version: Option<String>,
    /// As from [`Device::details`].
    pub details: Arguments,
}

/// The samples in one transfer, from a stream's `mtu`, which some drivers leave at 0.
pub fn transfer_samples(mtu: usize) -> usize {
    const USUAL: usize = 4096;
    const MOST: usize = 1 << 22;
    if mtu == 0 { USUAL } else { mtu.min(MOST) }
}

/// An open radio. Each `set_` of a number returns what the driver reads back.
pub trait Device: Send {
    fn hardware(&self) -> Outcome<String>;
    /// Whatever else the driver tells of the device, such as its firmware.
    fn details(&self) -> Outcome<Arguments>;
    fn channel_count(&self, direction: Direction) -> Outcome<usize>;
    fn channel(&self, direction: Direction, index: usize) -> Box<dyn Channel>;
    fn clock_sources(&self) -> Outcome<Vec<String>>;
    fn set_clock_source(&self, name: &str) -> Outcome<()>;
    fn clock_source(&self) -> Outcome<String>;
    /// A sensor such as `ref_locked`; `None` if the radio has no such sensor.
    fn is_locked(&self, sensor: &str) -> Outcome<Option<bool>>;
    fn time_sources(&self) -> Outcome<Vec<String>>;
    fn set_time_source(&self, name: &str) -> Outcome<()>;
    fn has_time(&self) -> Outcome<bool>;
    fn time_at_last_pulse_ns(&self) -> Outcome<i64>;
    fn set_time_at_next_pulse(&self, time_ns: i64) -> Outcome<()>;
}

/// One receive or transmit chain of a [`Device`].
pub trait Channel: Send {
    fn full_duplex(&self) -> Outcome<bool>;
    fn sample_rates(&self) -> Outcome<Vec<RangeInclusive<f64>>>;
    fn set_sample_rate(&self, rate: f64) -> Outcome<f64>;
    fn bandwidths_hz(&self) -> Outcome<Vec<RangeInclusive<f64>>>;
    fn set_bandwidth(&self, bandwidth_hz: f64) -> Outcome<f64>;
    fn set_frequency(&self, frequency_hz: f64) -> Outcome<f64>;
    fn antennas(&self) -> Outcome<Vec<String>>;
    fn set_antenna(&self, name: &str) -> Outcome<()>;
    fn antenna(&self) -> Outcome<String>;
    /// Switches automatic gain off and automatic DC removal on, where the radio has them.
    fn set_receive_modes(&self) -> Outcome<()>;
    fn gain_ranges_db(&self) -> Outcome<Vec<(String, RangeInclusive<f64>)>>;
    fn set_gain(&self, element: &str, gain_db: f64) -> Outcome<()>;
    fn gain_db(&self, element: &str) -> Outcome<f64>;
    fn rx_stream(&self, arguments: &Arguments) -> Outcome<Box<dyn RxStream>>;
    fn tx_stream(&self, arguments: &Arguments) -> Outcome<Box<dyn TxStream>>;
}

/// Dropping a stream stops it.
pub trait RxStream: Send {
    /// Samples in one of the driver's transfers.
    fn mtu(&mut self) -> Outcome<usize>;
    fn activate(&mut self) -> Outcome<()>;
    /// The count read, and the time of the first; a driver without times repeats an old one.
    fn read(&mut self, samples: &mut [Complex32], timeout: Duration) -> Outcome<(usize, i64)>;
}

/// Dropping a stream stops it, and discards what it has not sent.
pub trait TxStream: Send {
    /// Samples in one of the driver's transfers.
    fn mtu(&mut self) -> Outcome<usize>;
    fn activate(&mut self) -> Outcome<()>;
    /// The count taken, which may be fewer than offered.
    fn write(
        &mut self,
        samples: &[Complex32],
        at_ns: Option<i64>,
        ends_burst: bool,
        timeout: Duration,
    ) -> Outcome<usize>;
    /// The next event: a fault, or whether it acknowledges the end of a burst.
    fn status(&mut self, timeout: Duration) -> Outcome<bool>;
}
