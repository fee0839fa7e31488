//! Radios, played by the virtual SoapySDR module in `hw/virtual`, or by real modules over
//! `hw/fake_usb`.

#[cfg(feature = "soapy")]
mod blocks;
#[cfg(feature = "soapy")]
mod check;
#[cfg(feature = "soapy")]
mod drivers;
#[cfg(feature = "soapy")]
mod faults;
#[cfg(feature = "soapy")]
mod lab;
#[cfg(feature = "soapy")]
mod links;
#[cfg(feature = "soapy")]
mod settings;
#[cfg(feature = "soapy")]
mod terminals;

#[cfg(not(feature = "soapy"))]
#[test]
fn a_build_without_radios_says_how_to_get_them() {
    let sandbox = crate::support::Sandbox::new();
    for command in ["rx ofdma --radio usrp", "tx ofdma --radio hackrf", "loopback --radio limesdr", "radios"]
    {
        assert!(sandbox.refusal(command).contains("--features soapy"), "{command}");
    }
}
