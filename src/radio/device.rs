//! Finding and opening radios.

use super::arguments::Arguments;
use super::clock::{self, SECOND_NS};
use super::driver::{Channel, Device, Direction, Software};
use super::gain::Gains;
use super::habits::UnderflowReports;
use super::profile::{Chain, Profile};
use super::sharing::{DeviceStream, SharedDevice};
use super::sink::RadioSink;
use super::soapy;
use super::source::{RadioSource, Reception};
use super::tuning::{self, Request, Tuner, Tuning};
use super::writer::{BurstWriter, Start, Transmission};
use crate::{Error, Result};
use std::sync::{Arc, Mutex};

/// A radio that is attached.
#[derive(Debug, serde::Serialize)]
pub struct Found {
    pub label: String,
    /// The built-in profile that applies to it.
    pub profile: Option<&'static str>,
    /// What to give to `--radio`.
    pub radio: String,
}

/// Asks the driver of `only`, or else every installed driver, for its devices.
pub fn find_radios(only: Option<&Profile>) -> Result<Vec<Found>> {
    let filter = only.map(|profile| profile.arguments.clone()).unwrap_or_default();
    let describe = |device: &Arguments| {
        let identifying = |key: &str| match device.get("serial") {
            Some(serial) if !serial.is_empty() => ["driver", "serial"].contains(&key),
            _ => key != "label",
        };
        Found {
            label: device.get("label").unwrap_or_default().to_owned(),
            profile: Profile::built_in_for(device),
            radio: device.iter().filter(|(key, _)| identifying(key)).collect::<Arguments>().to_string(),
        }
    };
    Ok(soapy::enumerate(&filter)?.iter().map(describe).collect())
}

/// An open radio, locked to its reference.
///
/// For full duplex, make the source and the sink before using either: a LimeSDR restarts its
/// streams when one is added or a rate is set. Its streams stay open until it and all of them are
/// dropped.
pub struct Radio {
    device: Box<dyn Device>,
    shared: Arc<SharedDevice>,
    profile: Profile,
}

impl Radio {
    /// Fails, saying what to do, in a build without SoapySDR.
    pub fn check_supported() -> Result<()> {
        Ok(soapy::check_present()?)
    }

    pub fn open(profile: Profile) -> Result<Self> {
        let arguments = &profile.arguments;
        let Some(identity) = soapy::enumerate(arguments)?.into_iter().next() else {
            return Err(Error::Radio(format!(
                "nothing answers to {arguments}; check that it is plugged in and free, and that its \
                 SoapySDR module is installed (`tutti radios` lists what is found)"
            )));
        };
        let shared =
            SharedDevice::join(arguments, identity, profile.habits.one_per_process.unwrap_or(false))?;
        let device = soapy::open(arguments).map_err(|fault| fault.during(format!("open {arguments}")))?;
        clock::select_sources(&*device, &profile)?;
        Ok(Self { device, shared, profile })
    }

    pub(super) fn software(&self) -> Software {
        let driver = self.profile.arguments.get("driver").unwrap_or_default();
        Software {
            library_version: soapy::library_version(),
            driver: driver.to_owned(),
            driver_version: soapy::driver_version(driver),
            details: self.device.details().unwrap_or_default(),
        }
    }

    /// The profile's sample rate, or else `wanted` as far as the receiver reaches.
    pub fn receive_rate_up_to(&self, wanted: f64) -> Result<f64> {
        let channel = self.channel(Direction::Receive, &self.profile.rx)?;
        let fastest = tuning::highest(&tuning::sample_rates(&self.profile, &*channel)?);
        Ok(self.profile.sample_rate.unwrap_or(wanted.min(fastest.unwrap_or(wanted))))
    }

    pub(super) fn is_same_device(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }

    /// Whether it can transmit while it receives.
    pub(super) fn is_full_duplex(&self) -> Result<bool> {
        Ok(self.channel(Direction::Transmit, &self.profile.tx)?.full_duplex()?)
    }

    pub fn source(&self, request: &Request) -> Result<(RadioSource, Tuning)> {
        let profile = &self.profile;
        let (tuning, gains) = self.tune(Direction::Receive, &profile.rx, request)?;
        let channel = self.channel(Direction::Receive, &profile.rx)?;
        let stream = channel.rx_stream(&profile.rx.stream_arguments);
        let stream = stream.map_err(|fault| fault.during("set up the receive stream"))?;
        let stream = DeviceStream::new(stream, gains, self.shared.clone());
        let reception = Reception {
            sample_rate: tuning.sample_rate,
            timestamp_rate: tuning.sample_rate / profile.clock_ratio(),
            reports_overflows: profile.habits.reports_overflows.unwrap_or(false),
            queue_seconds: profile.rx_queue_seconds,
            stall: profile.stall,
        };
        Ok((RadioSource::new(stream, &reception)?, tuning))
    }

    /// The signal starts at `start_unix_seconds`, if given.
    pub fn sink(&self, request: &Request, start_unix_seconds: Option<f64>) -> Result<(RadioSink, Tuning)> {
        let profile = &self.profile;
        let (tuning, gains) = self.tune(Direction::Transmit, &profile.tx, request)?;
        let channel = self.channel(Direction::Transmit, &profile.tx)?;
        let stream = channel.tx_stream(&profile.tx.stream_arguments);
        let stream = stream.map_err(|fault| fault.during("set up the transmit stream"))?;
        let stream = DeviceStream::new(stream, gains.clone(), self.shared.clone());
        let transmission = Transmission {
            sample_rate: tuning.sample_rate,
            // After tuning, since a new master clock upsets a USRP's time.
            start: start_unix_seconds.map_or(Ok(Start::Now), |seconds| self.schedule(seconds))?,
            queue_samples: profile.tx_queue_samples,
            reports_underflows: profile.habits.reports_underflows.unwrap_or(UnderflowReports::All),
            whole_transfers: profile.habits.whole_transfers.unwrap_or(false),
            acknowledges_bursts: profile.acknowledges_bursts,
            stall: profile.stall,
            stop: Arc::default(),
        };
        let sink = RadioSink::new(
            BurstWriter::new(stream, transmission)?,
            request,
            tuning.sample_rate,
            Some(gains),
        )?;
        Ok((sink, tuning))
    }

    fn schedule(&self, unix_seconds: f64) -> Result<Start> {
        let fraction_ns = (unix_seconds.fract() * SECOND_NS as f64) as i64;
        let start_ns = (unix_seconds as i64).saturating_mul(SECOND_NS).saturating_add(fraction_ns);
        let is_shared =
            |source: &String| !["internal", "none"].iter().any(|own| source.eq_ignore_ascii_case(own));
        let start = if self.profile.time_source.as_ref().is_some_and(is_shared) && self.device.has_time()? {
            clock::latch_unix_time(&*self.device)?;
            Start::RadioTimeNs(start_ns)
        } else {
            tracing::warn!(
                "without a shared --time-source the start follows the computer's clock and is \
                 milliseconds off: enough to take turns with other radios, not to share a frame"
            );
            Start::HostTimeNs(start_ns)
        };
        match clock::unix_time_ns().saturating_sub(start_ns) {
            ..0 => Ok(start),
            late_ns => Err(Error::Radio(format!(
                "the start time had passed by {:.1} s when the radio was ready; choose a later one",
                late_ns as f64 / SECOND_NS as f64
            ))),
        }
    }

    fn channel(&self, direction: Direction, chain: &Chain) -> Result<Box<dyn Channel>> {
        match self.device.channel_count(direction)? {
            0 => Err(Error::Radio(format!("{} cannot {direction}", self.device.hardware()?))),
            count if chain.channel >= count => Err(Error::Radio(format!(
                "there is no {direction} channel {}; this radio has {count}, numbered from 0",
                chain.channel
            ))),
            _ => Ok(self.device.channel(direction, chain.channel)),
        }
    }

    fn tune(
        &self,
        direction: Direction,
        chain: &Chain,
        request: &Request,
    ) -> Result<(Tuning, Arc<Mutex<Gains>>)> {
        let channel = self.channel(direction, chain)?;
        let clock_source = self.device.clock_source().ok().filter(|name| !name.is_empty());
        let tuner = Tuner { channel, direction, profile: &self.profile, chain };
        let (tuning, gains) = tuner.tune(request, self.device.hardware()?, clock_source)?;
        Ok((tuning, Arc::new(Mutex::new(gains))))
    }
}
