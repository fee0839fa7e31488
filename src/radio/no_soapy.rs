//! Stands in for SoapySDR in a build without the feature `soapy`.

use super::arguments::Arguments;
use super::driver::{Device, Fault, Outcome};

pub fn check_present() -> Outcome<()> {
    Err(missing())
}

pub fn enumerate(_filter: &Arguments) -> Outcome<Vec<Arguments>> {
    Err(missing())
}

pub fn open(_arguments: &Arguments) -> Outcome<Box<dyn Device>> {
    Err(missing())
}

pub fn library_version() -> String {
    String::new()
}

pub fn driver_version(_driver: &str) -> Option<String> {
    None
}

fn missing() -> Fault {
    let message = "this build has no radio support; install SoapySDR (Debian: libsoapysdr-dev), \
                   then run `cargo install --locked --path . --features soapy` in tutti's source folder";
    Fault { code: Fault::NOT_SUPPORTED, message: message.into() }
}
