//! What the users of one device share, however often it is opened in this process.
//!
//! LimeSuiteNG stops and frees both directions when either stream is closed. So on every radio a
//! stream that is done with stays open until the device's last stream is done with too.

use super::arguments::Arguments;
use super::driver::{Fault, Outcome, RxStream, TxStream};
use super::gain::Gains;
use crate::{Error, Result};
use num_complex::Complex32;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

/// The arguments that choose one of several radios of a kind.
const SELECTORS: [&str; 4] = ["serial", "uri", "hostname", "addr"];

static OPEN_DEVICES: Mutex<Vec<Weak<SharedDevice>>> = Mutex::new(Vec::new());

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) struct SharedDevice {
    /// What the first user asked for.
    arguments: Arguments,
    /// How the driver described it; SoapySDR opens equal descriptions as one device.
    identity: Arguments,
    finished_streams: Mutex<Vec<Box<dyn Send>>>,
}

impl SharedDevice {
    /// Refuses a second radio that would turn out to be the first.
    pub fn join(arguments: &Arguments, identity: Arguments, one_per_process: bool) -> Result<Arc<Self>> {
        let mut devices = lock(&OPEN_DEVICES);
        devices.retain(|device| device.strong_count() > 0);
        for open in devices.iter().filter_map(Weak::upgrade) {
            let is_same = open.identity == identity;
            let is_same_kind =
                ["driver", "model"].iter().all(|key| open.arguments.get(key) == arguments.get(key));
            let is_mistaken = is_same && select_different_radios(&open.arguments, arguments);
            if is_mistaken || (one_per_process && is_same_kind && open.arguments != *arguments) {
                return Err(Error::Radio(format!(
                    "in one process the driver cannot tell {arguments} from {}, and would use the first for \
                     both; run `tutti tx` and `tutti rx` as separate processes",
                    open.arguments
                )));
            }
            if is_same {
                return Ok(open);
            }
        }
        let device =
            Arc::new(Self { arguments: arguments.clone(), identity, finished_streams: Mutex::default() });
        devices.push(Arc::downgrade(&device));
        Ok(device)
    }
}

/// Drivers take part of a serial number for the whole.
fn select_different_radios(first: &Arguments, second: &Arguments) -> bool {
    let given = |key| Some((first.get(key)?.to_lowercase(), second.get(key)?.to_lowercase()));
    SELECTORS.into_iter().filter_map(given).any(|(one, other)| !one.contains(&other) && !other.contains(&one))
}

/// A driver's stream, which is closed together with the others of its device.
///
/// It also sets the gains again once it runs, since a HackRF ignores `AMP` until then.
pub(super) struct DeviceStream<S: Send + ?Sized + 'static> {
    /// Absent only while this is dropped.
    stream: Option<Box<S>>,
    gains: Arc<Mutex<Gains>>,
    device: Arc<SharedDevice>,
}

impl<S: Send + ?Sized> DeviceStream<S> {
    pub fn new(stream: Box<S>, gains: Arc<Mutex<Gains>>, device: Arc<SharedDevice>) -> Box<Self> {
        Box::new(Self { stream: Some(stream), gains, device })
    }

    fn stream(&mut self) -> Outcome<&mut S> {
        self.stream
            .as_deref_mut()
            .ok_or_else(|| Fault { code: Fault::NOT_SUPPORTED, message: "it is closed".into() })
    }
}

impl<S: Send + ?Sized> Drop for DeviceStream<S> {
    fn drop(&mut self) {
        lock(&self.device.finished_streams).push(Box::new(self.stream.take()));
    }
}

impl RxStream for DeviceStream<dyn RxStream> {
    fn mtu(&mut self) -> Outcome<usize> {
        self.stream()?.mtu()
    }

    fn activate(&mut self) -> Outcome<()> {
        self.stream()?.activate()?;
        lock(&self.gains).set_again()
    }

    fn read(&mut self, samples: &mut [Complex32], timeout: Duration) -> Outcome<(usize, i64)> {
        self.stream()?.read(samples, timeout)
    }
}

impl TxStream for DeviceStream<dyn TxStream> {
    fn mtu(&mut self) -> Outcome<usize> {
        self.stream()?.mtu()
    }

    fn activate(&mut self) -> Outcome<()> {
        self.stream()?.activate()?;
        lock(&self.gains).set_again()
    }

    fn write(
        &mut self,
        samples: &[Complex32],
        at_ns: Option<i64>,
        ends_burst: bool,
        timeout: Duration,
    ) -> Outcome<usize> {
        self.stream()?.write(samples, at_ns, ends_burst, timeout)
    }

    fn status(&mut self, timeout: Duration) -> Outcome<bool> {
        self.stream()?.status(timeout)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_driver_that_answers_with_the_wrong_radio_is_caught() {
        let join = |asked: &str, found: &str| {
            SharedDevice::join(&Arguments::parse(asked).unwrap(), Arguments::parse(found).unwrap(), false)
        };
        let first = join("driver=unread,serial=00AB", "driver=unread,serial=00AB").unwrap();
        assert!(Arc::ptr_eq(&first, &join("driver=unread,serial=ab", "driver=unread,serial=00AB").unwrap()));
        assert!(!Arc::ptr_eq(&first, &join("driver=unread,serial=CD", "driver=unread,serial=00CD").unwrap()));
        assert!(join("driver=unread,serial=CD", "driver=unread,serial=00AB").is_err());
        drop(first);
        assert!(join("driver=unread,serial=CD", "driver=unread,serial=00AB").is_ok());
    }
}
