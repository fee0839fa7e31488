//! Frequency references, and a time that several radios share.

use super::driver::Device;
use super::tuning::first_offered;
use crate::{Error, Result};
use std::time::{Duration, Instant, SystemTime};

const POLL: Duration = Duration::from_millis(20);
const LOCK_PATIENCE: Duration = Duration::from_secs(3);
const PULSE_PATIENCE: Duration = Duration::from_millis(2500);
const LATCH_ATTEMPTS: usize = 3;
pub const SECOND_NS: i64 = 1_000_000_000;

/// The computer's clock, in nanoseconds since 1970.
pub fn unix_time_ns() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_nanos() as i64)
}

/// Selects a frequency reference and waits until the radio has locked to it.
pub fn select_clock_source(device: &dyn Device, name: &str) -> Result<()> {
    let offered = device.clock_sources()?;
    let name = first_offered("clock source", &[name.to_owned()], &offered)?;
    device.set_clock_source(name).map_err(|fault| fault.during("set the clock source"))?;
    // Some USRPs report a lock only to a reference from outside.
    if name == "internal" || wait_for(LOCK_PATIENCE, || Ok(device.reference_locked()? != Some(false)))? {
        return Ok(());
    }
    Err(Error::Radio(format!("no lock to the clock source {name:?}; is the reference connected?")))
}

/// Selects where the pulse per second comes from.
pub fn select_time_source(device: &dyn Device, name: &str) -> Result<()> {
    let offered = device.time_sources()?;
    let name = first_offered("time source", &[name.to_owned()], &offered)?;
    device.set_time_source(name).map_err(|fault| fault.during("set the time source"))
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
