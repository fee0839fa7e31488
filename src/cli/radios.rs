//! `tutti radios`.

use super::console::Console;
use super::radio_args::json_line;
use crate::Result;
use crate::radio::{Profile, find_radios};
use crate::report::{Table, or_dash};
use clap::Args;

/// List the radios that are attached
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti radios
  tutti radios hackrf
  tutti radios --profile usrp > my-usrp.toml")]
pub struct Radios {
    /// Ask only for what this value of --radio would open [default: ask every driver]
    #[arg(value_name = "R")]
    radio: Option<String>,
    /// Print a built-in profile instead: usrp, hackrf, limesdr or rtlsdr
    #[arg(long, value_name = "NAME", value_parser = Profile::built_in_text)]
    #[arg(conflicts_with_all = ["radio", "json"])]
    profile: Option<&'static str>,
}

impl Radios {
    pub fn run(self, console: &Console) -> Result<()> {
        if let Some(text) = self.profile {
            return console.print(text.trim_end());
        }
        let only = self.radio.as_deref().map(Profile::resolve).transpose()?;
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
}
