//! Frequency references, and a time that several radios share.

use super::driver::Device;
use super::profile::Profile;
use super::tuning::first_offered;
use crate::{Error, Result};
use std::time::{Duration, Instant, SystemTime};

const POLL: Duration = Duration::from_millis(20);
const LOCK_PATIENCE: Duration = Duration::from_secs(3);
/// What UHD's own example allows a GPSDO.
const GPSDO_PATIENCE: Duration = Duration::from_secs(30);
const GPSDO: &str = "gpsdo";
const PULSE_PATIENCE: Duration = Duration::from_millis(2500);
const LATCH_ATTEMPTS: usize = 3;
pub const SECOND_NS: i64 = 1_000_000_000;

/// The computer's clock, in nanoseconds since 1970.
pub fn unix_time_ns() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_nanos() as i64)
}

/// Selects the profile's frequency reference and pulse per second, and waits for lock.
pub fn select_sources(device: &dyn Device, profile: &Profile) -> Result<()> {
    let sources = [&profile.clock_source, &profile.time_source];
    let uses_gpsdo = sources.into_iter().flatten().any(|name| name.eq_ignore_ascii_case(GPSDO));
    let patience = profile.lock_patience.unwrap_or(if uses_gpsdo { GPSDO_PATIENCE } else { LOCK_PATIENCE });
    if let Some(name) = &profile.clock_source {
        select_clock_source(device, name, patience)?;
    }
    if let Some(name) = &profile.time_source {
        select_time_source(device, name)?;
    }
    if uses_gpsdo { await_satellites(device, patience) } else { Ok(()) }
}

fn select_clock_source(device: &dyn Device, name: &str, patience: Duration) -> Result<()> {
    let offered = device.clock_sources()?;
    let name = first_offered("clock source", &[name.to_owned()], &offered)?;
    device.set_clock_source(name).map_err(|fault| fault.during("set the clock source"))?;
    // Some USRPs report a lock only to a reference from outside.
    if name == "internal" || wait_for(patience, || Ok(device.is_locked("ref_locked")? != Some(false)))? {
        return Ok(());
    }
    Err(Error::Radio(format!("no lock to the clock source {name:?}; is the reference connected?")))
}

fn select_time_source(device: &dyn Device, name: &str) -> Result<()> {
    let offered = device.time_sources()?;
    let name = first_offered("time source", &[name.to_owned()], &offered)?;
    device.set_time_source(name).map_err(|fault| fault.during("set the time source"))
}

/// Without a fix a GPSDO still locks and gives a pulse, but not the one that other radios have.
fn await_satellites(device: &dyn Device, patience: Duration) -> Result<()> {
    let has_fix = || device.is_locked("gps_locked");
    match has_fix()? {
        Some(true) => {}
        None => tracing::warn!("the radio does not tell whether its GPSDO has a satellite fix"),
        Some(false) => {
            tracing::info!("waiting up to {} s for a satellite fix", patience.as_secs_f64());
            if !wait_for(patience, || Ok(has_fix()? == Some(true)))? {
                return Err(Error::Radio(
                    "the GPSDO has no satellite fix; give its antenna a view of the sky, and some minutes"
                        .into(),
                ));
            }
        }
    }
    Ok(())
}

/// Makes the radio count Unix time, with each pulse on a whole second.
///
/// The computer's clock only names the second. Radios on one pulse therefore agree to a sample,
/// provided that their computers round the pulse to the same second.
pub fn latch_unix_time(device: &dyn Device) -> Result<()> {
    let mut second_ns = wait_for_pulse(device)?;
    for _ in 0..LATCH_ATTEMPTS {
        device.set_time_at_next_pulse(second_ns + SECOND_NS)?;
        // A busy computer can miss the pulse that it meant, so the result is checked.
        second_ns = wait_for_pulse(device)?;
        if (device.time_at_last_pulse_ns()? - second_ns).abs() < SECOND_NS / 2 {
            return Ok(());
        }
    }
    Err(Error::Radio("the radio's time does not follow its pulse per second".into()))
}

/// Returns the whole second nearest to the next pulse.
fn wait_for_pulse(device: &dyn Device) -> Result<i64> {
    let before_ns = device.time_at_last_pulse_ns()?;
    if !wait_for(PULSE_PATIENCE, || Ok(device.time_at_last_pulse_ns()? != before_ns))? {
        return Err(Error::Radio("no pulse per second arrives; is the time source connected?".into()));
    }
    Ok((unix_time_ns() + SECOND_NS / 2) / SECOND_NS * SECOND_NS)
}

fn wait_for(patience: Duration, mut condition: impl FnMut() -> Result<bool>) -> Result<bool> {
    let start = Instant::now();
    while !condition()? {
        if start.elapsed() > patience {
            return Ok(false);
        }
        std::thread::sleep(POLL);
    }
    Ok(true)
}
