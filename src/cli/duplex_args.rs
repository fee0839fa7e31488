//! The flags of the commands that transmit and receive together, on one radio or on two.

use super::args::ReceiverArgs;
use super::console::Console;
use super::radio_args::{self, Band, Port, RadioArgs};
use crate::radio::{Duplex, Gain, Losses};
use crate::{Flowgraph, Result};
use clap::Args;

#[derive(Args)]
#[command(
    mut_arg("freq", |flag| flag.requires("radio")),
    mut_arg("rate", |flag| flag.requires("radio")),
    mut_arg("offset", |flag| flag.requires("radio"))
)]
pub struct DuplexArgs {
    #[command(flatten)]
    band: Band,
    #[command(flatten)]
    radio: RadioArgs,
    /// A second radio that transmits, while that of --radio receives
    #[arg(long, value_name = "R", requires = "radio", help_heading = "Radio")]
    tx_radio: Option<String>,
    /// In dB: min for the weakest, min+10 for more, a total, or elements such as VGA=10,AMP=0
    #[arg(long, value_name = "DB", allow_hyphen_values = true, requires = "radio", help_heading = "Radio")]
    tx_gain: Option<Gain>,
    /// The same for receiving [default: the profile's]
    #[arg(long, value_name = "DB", allow_hyphen_values = true, requires = "radio", help_heading = "Radio")]
    rx_gain: Option<Gain>,
    /// The connector that transmits
    #[arg(long, value_name = "NAME", requires = "radio", help_heading = "Radio")]
    tx_antenna: Option<String>,
    /// The connector that receives
    #[arg(long, value_name = "NAME", requires = "radio", help_heading = "Radio")]
    rx_antenna: Option<String>,
}

impl DuplexArgs {
    pub fn wants_radio(&self) -> bool {
        self.radio.radio.is_some()
    }

    /// Opens and tunes the radios, if any are asked for.
    pub fn open(
        &self,
        flowgraph: &Flowgraph,
        decoder: &ReceiverArgs,
        console: &Console,
    ) -> Result<Option<Duplex>> {
        let Self { band, radio, .. } = self;
        let Some(profile) = radio.profile(band)? else { return Ok(None) };
        // A receiver that must be told the truth is refused before a radio is touched.
        flowgraph.frame_sync(flowgraph.design(&decoder.name)?, None)?;
        let tx_profile = self.tx_radio.as_deref().map(|name| radio.other_profile(name, band)).transpose()?;
        let port = |gain: &Option<Gain>, antenna: &Option<String>| Port {
            gain: gain.clone(),
            antenna: antenna.clone(),
        };
        let tx_request =
            radio.transmit_request(band, &port(&self.tx_gain, &self.tx_antenna), "--tx-gain", flowgraph)?;
        let rx_request = radio.request(band, &port(&self.rx_gain, &self.rx_antenna), flowgraph)?;

        let duplex = Duplex::open(profile, &rx_request, tx_profile, &tx_request)?;
        duplex.tunings().iter().try_for_each(|tuning| radio_args::announce(tuning, console))?;
        Ok(Some(duplex))
    }
}

pub fn report_losses(losses: &Losses, console: &Console) -> Result<()> {
    radio_args::report_transmission(&losses.tx, console)?;
    radio_args::report_reception(&losses.rx, console)
}
