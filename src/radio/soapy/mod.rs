//! The traits of `driver`, on the `soapysdr` crate.

mod versions;

pub use versions::{driver_version, library_version};

use super::arguments::Arguments;
use super::driver::{Channel, Device, Direction, Fault, Outcome, RxStream, TxStream};
use num_complex::Complex32;
use std::ops::RangeInclusive;
use std::time::Duration;

/// `SOAPY_SDR_END_BURST`, which the crate does not export.
const END_BURST_FLAG: i32 = 1 << 1;
const PULSE_CLOCK: Option<&str> = Some("PPS");

pub fn check_present() -> Outcome<()> {
    Ok(())
}

pub fn enumerate(filter: &Arguments) -> Outcome<Vec<Arguments>> {
    // Some drivers report a failure nowhere but in the log.
    soapysdr::configure_logging();
    Ok(soapysdr::enumerate(native(filter))?.iter().map(|found| found.iter().collect()).collect())
}

pub fn open(arguments: &Arguments) -> Outcome<Box<dyn Device>> {
    soapysdr::configure_logging();
    Ok(Box::new(soapysdr::Device::new(native(arguments))?))
}

fn native(arguments: &Arguments) -> soapysdr::Args {
    arguments.iter().collect()
}

fn span(range: soapysdr::Range) -> RangeInclusive<f64> {
    range.minimum..=range.maximum
}

fn micros(timeout: Duration) -> i64 {
    timeout.as_micros() as i64
}

impl From<soapysdr::Error> for Fault {
    fn from(error: soapysdr::Error) -> Self {
        Self { code: error.code as i32, message: error.message }
    }
}

impl From<Direction> for soapysdr::Direction {
    fn from(direction: Direction) -> Self {
        match direction {
            Direction::Receive => Self::Rx,
            Direction::Transmit => Self::Tx,
        }
    }
}

impl Device for soapysdr::Device {
    fn hardware(&self) -> Outcome<String> {
        Ok(self.hardware_key()?)
    }

    fn details(&self) -> Outcome<Arguments> {
        Ok(self.hardware_info()?.iter().collect())
    }

    fn channel_count(&self, direction: Direction) -> Outcome<usize> {
        Ok(self.num_channels(direction.into())?)
    }

    fn channel(&self, direction: Direction, index: usize) -> Box<dyn Channel> {
        Box::new(SoapyChannel { device: self.clone(), direction: direction.into(), index })
    }

    fn clock_sources(&self) -> Outcome<Vec<String>> {
        Ok(self.list_clock_sources()?)
    }

    fn set_clock_source(&self, name: &str) -> Outcome<()> {
        Ok(Self::set_clock_source(self, name)?)
    }

    fn clock_source(&self) -> Outcome<String> {
        Ok(self.get_clock_source()?)
    }

    fn is_locked(&self, sensor: &str) -> Outcome<Option<bool>> {
        if !self.list_sensors()?.iter().any(|name| name == sensor) {
            return Ok(None);
        }
        Ok(Some(self.read_sensor(sensor)? == "true"))
    }

    fn time_sources(&self) -> Outcome<Vec<String>> {
        Ok(self.list_time_sources()?)
    }

    fn set_time_source(&self, name: &str) -> Outcome<()> {
        Ok(Self::set_time_source(self, name)?)
    }

    fn has_time(&self) -> Outcome<bool> {
        Ok(self.has_hardware_time(None)?)
    }

    fn time_at_last_pulse_ns(&self) -> Outcome<i64> {
        Ok(self.get_hardware_time(PULSE_CLOCK)?)
    }

    fn set_time_at_next_pulse(&self, time_ns: i64) -> Outcome<()> {
        Ok(self.set_hardware_time(PULSE_CLOCK, time_ns)?)
    }
}

struct SoapyChannel {
    device: soapysdr::Device,
    direction: soapysdr::Direction,
    index: usize,
}

impl Channel for SoapyChannel {
    fn full_duplex(&self) -> Outcome<bool> {
        Ok(self.device.full_duplex(self.direction, self.index)?)
    }

    fn sample_rates(&self) -> Outcome<Vec<RangeInclusive<f64>>> {
        Ok(self.device.get_sample_rate_range(self.direction, self.index)?.into_iter().map(span).collect())
    }

    fn set_sample_rate(&self, rate: f64) -> Outcome<f64> {
        self.device.set_sample_rate(self.direction, self.index, rate)?;
        Ok(self.device.sample_rate(self.direction, self.index)?)
    }

    fn bandwidths_hz(&self) -> Outcome<Vec<RangeInclusive<f64>>> {
        Ok(self.device.bandwidth_range(self.direction, self.index)?.into_iter().map(span).collect())
    }

    fn set_bandwidth(&self, bandwidth_hz: f64) -> Outcome<f64> {
        self.device.set_bandwidth(self.direction, self.index, bandwidth_hz)?;
        Ok(self.device.bandwidth(self.direction, self.index)?)
    }

    fn set_frequency(&self, frequency_hz: f64) -> Outcome<f64> {
        // No `OFFSET` argument: it means something else to each driver.
        self.device.set_frequency(self.direction, self.index, frequency_hz, ())?;
        Ok(self.device.frequency(self.direction, self.index)?)
    }

    fn antennas(&self) -> Outcome<Vec<String>> {
        Ok(self.device.antennas(self.direction, self.index)?)
    }

    fn set_antenna(&self, name: &str) -> Outcome<()> {
        Ok(self.device.set_antenna(self.direction, self.index, name)?)
    }

    fn antenna(&self) -> Outcome<String> {
        Ok(self.device.antenna(self.direction, self.index)?)
    }

    fn set_receive_modes(&self) -> Outcome<()> {
        if self.device.has_gain_mode(self.direction, self.index)? {
            self.device.set_gain_mode(self.direction, self.index, false)?;
        }
        if self.device.has_dc_offset_mode(self.direction, self.index)? {
            self.device.set_dc_offset_mode(self.direction, self.index, true)?;
        }
        Ok(())
    }

    fn gain_ranges_db(&self) -> Outcome<Vec<(String, RangeInclusive<f64>)>> {
        let with_range = |name: String| {
            let range = self.device.gain_element_range(self.direction, self.index, name.as_str())?;
            Ok((name, span(range)))
        };
        self.device.list_gains(self.direction, self.index)?.into_iter().map(with_range).collect()
    }

    fn set_gain(&self, element: &str, gain_db: f64) -> Outcome<()> {
        Ok(self.device.set_gain_element(self.direction, self.index, element, gain_db)?)
    }

    fn gain_db(&self, element: &str) -> Outcome<f64> {
        Ok(self.device.gain_element(self.direction, self.index, element)?)
    }

    fn rx_stream(&self, arguments: &Arguments) -> Outcome<Box<dyn RxStream>> {
        Ok(Box::new(self.device.rx_stream_args::<Complex32, _>(&[self.index], native(arguments))?))
    }

    fn tx_stream(&self, arguments: &Arguments) -> Outcome<Box<dyn TxStream>> {
        Ok(Box::new(self.device.tx_stream_args::<Complex32, _>(&[self.index], native(arguments))?))
    }
}

impl RxStream for soapysdr::RxStream<Complex32> {
    fn mtu(&mut self) -> Outcome<usize> {
        Ok(Self::mtu(self)?)
    }

    fn activate(&mut self) -> Outcome<()> {
        Ok(Self::activate(self, None)?)
    }

    fn read(&mut self, samples: &mut [Complex32], timeout: Duration) -> Outcome<(usize, i64)> {
        let count = Self::read(self, &mut [samples], micros(timeout))?;
        Ok((count, self.time_ns()))
    }
}

impl TxStream for soapysdr::TxStream<Complex32> {
    fn mtu(&mut self) -> Outcome<usize> {
        Ok(Self::mtu(self)?)
    }

    fn activate(&mut self) -> Outcome<()> {
        Ok(Self::activate(self, None)?)
    }

    fn write(
        &mut self,
        samples: &[Complex32],
        at_ns: Option<i64>,
        ends_burst: bool,
        timeout: Duration,
    ) -> Outcome<usize> {
        Ok(Self::write(self, &[samples], at_ns, ends_burst, micros(timeout))?)
    }

    fn status(&mut self, timeout: Duration) -> Outcome<bool> {
        let mut channels = 0;
        let mut flags = 0;
        let mut time_ns = 0;
        self.read_status(&mut channels, &mut flags, &mut time_ns, micros(timeout))?;
        Ok(flags & END_BURST_FLAG != 0)
    }
}
