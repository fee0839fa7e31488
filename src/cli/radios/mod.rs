//! `tutti radios`.

mod check_report;

use super::args;
use super::console::Console;
use super::radio_args::json_line;
use crate::Result;
use crate::radio::{Check, Gain, Profile, Radio, Request, find_radios};
use crate::report::{Table, or_dash};
use check_report::RadioCheck;
use clap::Args;

/// Every radio with a profile tunes to this.
const CHECK_FREQUENCY_HZ: f64 = 915e6;
/// That of most presets.
const CHECK_RATE: f64 = 10e6;
const CHECK_SECONDS: f64 = 3.0;

/// List the radios that are attached, or check one
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti radios
  tutti radios hackrf
  tutti radios --check hackrf
  tutti radios --check usrp --freq 2.45G --rate 20M --gain 40
  tutti radios --profile usrp > my-usrp.toml")]
pub struct Radios {
    /// Ask only for what this value of --radio would open [default: ask every driver]
    #[arg(value_name = "R")]
    radio: Option<String>,
    /// Print a built-in profile instead: usrp, hackrf, limesdr, limesuiteng, rtlsdr, bladerf or pluto
    #[arg(long, value_name = "NAME", value_parser = Profile::built_in_text)]
    #[arg(conflicts_with_all = ["radio", "json"])]
    profile: Option<&'static str>,
    /// Receive from R for a few seconds, and report what it does; nothing is transmitted
    #[arg(long, requires = "radio", help_heading = "Check")]
    check: bool,
    /// Where to listen [default: 915M]
    #[arg(long, value_name = "HZ", value_parser = args::positive, requires = "check", help_heading = "Check")]
    freq: Option<f64>,
    /// The sample rate [default: 10M, or the radio's highest]
    #[arg(long, value_name = "HZ", value_parser = args::positive, requires = "check", help_heading = "Check")]
    rate: Option<f64>,
    /// In dB: a total such as 30, or elements such as LNA=16,VGA=20 [default: the profile's]
    #[arg(long, value_name = "DB", allow_hyphen_values = true, requires = "check", help_heading = "Check")]
    gain: Option<Gain>,
    /// The radio's connector
    #[arg(long, value_name = "NAME", requires = "check", help_heading = "Check")]
    antenna: Option<String>,
    /// How long to listen [default: 3]
    #[arg(long, value_name = "S", value_parser = args::positive, requires = "check", help_heading = "Check")]
    seconds: Option<f64>,
}

impl Radios {
    pub fn run(self, console: &Console) -> Result<()> {
        if let Some(text) = self.profile {
            return console.print(text.trim_end());
        }
        let only = self.radio.as_deref().map(Profile::resolve).transpose()?;
        if let (true, Some(profile)) = (self.check, &only) {
            return self.check(profile.clone(), console);
        }
        let radios = find_radios(only.as_ref())?;
        if radios.is_empty() {
            tracing::warn!(
                "no radio was found; each kind needs its SoapySDR module, such as soapysdr-module-hackrf"
            );
            return Ok(());
        }
        if console.json {
            return radios.iter().try_for_each(|radio| console.print(json_line("radio", radio)));
        }
        let mut table = Table::new(&["radio", "profile", "--radio"], &[0, 1, 2]);
        for radio in radios {
            table.row([radio.label, or_dash(radio.profile, str::to_owned), radio.radio]);
        }
        console.print(table)
    }

    fn check(self, mut profile: Profile, console: &Console) -> Result<()> {
        profile.sample_rate = self.rate.or(profile.sample_rate);
        let radio = Radio::open(profile)?;
        let request = Request {
            frequency_hz: self.freq.unwrap_or(CHECK_FREQUENCY_HZ),
            lo_offset_hz: 0.0,
            signal_rate: radio.receive_rate_up_to(CHECK_RATE)?,
            gain: self.gain,
            antenna: self.antenna,
            bandwidth_hz: None,
        };
        let check =
            Check::run(radio, &request, self.seconds.unwrap_or(CHECK_SECONDS), &|| console.stop_requested())?;
        if console.stop_requested() {
            console.mark_cut_short();
        }
        console.report(RadioCheck(&check), || RadioCheck(&check).to_json())?;
        check.failure.map_or(Ok(()), Err)
    }
}
