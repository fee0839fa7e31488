//! The flags that choose and tune a radio, and what is printed about one.

use super::args;
use super::console::Console;
use crate::radio::{Gain, Profile, Radio, Request, RxCounters, Tuning, TxCounters};
use crate::settings::parse_number;
use crate::{Error, Flowgraph, Result};
use clap::Args;
use serde::Serialize;
use serde_json::{Value, json};
use std::sync::atomic::Ordering::Relaxed;

/// Where the signal lies, in a radio or a recording.
#[derive(Args)]
pub struct Band {
    /// The signal's frequency; of a recording, the frequency of its centre
    #[arg(long, value_name = "HZ", value_parser = args::positive, help_heading = "Tuning")]
    pub freq: Option<f64>,
    /// The radio's or the recording's sample rate [default: the lowest that fits, or what the
    /// recording says]
    #[arg(long, value_name = "HZ", value_parser = args::positive, help_heading = "Tuning")]
    pub rate: Option<f64>,
    /// Where the signal's centre lies, from the centre of the radio or the recording
    #[arg(long, value_name = "HZ", value_parser = parse_number, allow_hyphen_values = true)]
    #[arg(default_value = "0", help_heading = "Tuning")]
    pub offset: f64,
}

#[derive(Args)]
pub struct RadioArgs {
    /// usrp, hackrf, limesdr, limesuiteng, rtlsdr, bladerf, pluto, a profile file or SoapySDR arguments;
    /// add ,serial=... to choose among several
    #[arg(long, value_name = "R", help_heading = "Radio")]
    pub radio: Option<String>,
    /// The width of the radio's analogue filter [default: the signal's]
    #[arg(long, value_name = "HZ", value_parser = args::positive, requires = "radio", help_heading = "Radio")]
    bandwidth: Option<f64>,
    /// The frequency reference, such as external or gpsdo
    #[arg(long, value_name = "NAME", requires = "radio", help_heading = "Radio")]
    clock_source: Option<String>,
    /// How fast the radio's oscillator runs, in parts per million; frequency and rate are corrected
    #[arg(long, value_parser = ppm, allow_hyphen_values = true, requires = "radio", help_heading = "Radio")]
    ppm: Option<f64>,
}

/// The gain and antenna of a command that uses one direction.
#[derive(Args)]
pub struct Port {
    /// In dB: min for the weakest, min+10, a total on the driver's scale, or elements such as
    /// LNA=16,VGA=10
    #[arg(long, value_name = "DB", allow_hyphen_values = true, requires = "radio", help_heading = "Radio")]
    pub gain: Option<Gain>,
    /// The radio's connector
    #[arg(long, value_name = "NAME", requires = "radio", help_heading = "Radio")]
    pub antenna: Option<String>,
}

impl RadioArgs {
    /// The profile of `--radio` with the flags applied, if there is one.
    pub fn profile(&self, band: &Band) -> Result<Option<Profile>> {
        let profile = self.radio.as_deref().map(|radio| self.other_profile(radio, band)).transpose()?;
        Ok(profile.map(|mut profile| {
            profile.ppm = self.ppm.unwrap_or(profile.ppm);
            profile
        }))
    }

    /// The profile of a second radio, which has an oscillator of its own.
    pub fn other_profile(&self, radio: &str, band: &Band) -> Result<Profile> {
        let mut profile = Profile::resolve(radio)?;
        profile.sample_rate = band.rate.or(profile.sample_rate);
        profile.clock_source = self.clock_source.clone().or(profile.clock_source);
        Ok(profile)
    }

    pub fn request(&self, band: &Band, port: &Port, flowgraph: &Flowgraph) -> Result<Request> {
        Radio::check_supported()?;
        Ok(Request {
            frequency_hz: band
                .freq
                .ok_or_else(|| Error::setting("--freq", "a radio needs it, as in 2.45G"))?,
            lo_offset_hz: -band.offset,
            signal_rate: flowgraph.sample_rate(),
            gain: port.gain.clone(),
            antenna: port.antenna.clone(),
            bandwidth_hz: self.bandwidth,
        })
    }

    /// Like [`Self::request`], but the gain must have been given, by the flag `gain_flag`.
    pub fn transmit_request(
        &self,
        band: &Band,
        port: &Port,
        gain_flag: &str,
        flowgraph: &Flowgraph,
    ) -> Result<Request> {
        Some(self.request(band, port, flowgraph)?)
            .filter(|request| request.gain.is_some())
            .ok_or_else(|| Error::setting(gain_flag, Gain::NEVER_ASSUMED))
    }
}

/// Takes the faults of a receiving radio out of the simulated channel, since a real one follows.
/// Sent over the air, a DC spike would arrive as a tone inside the signal.
pub fn without_receiver_faults(mut flowgraph: Flowgraph) -> Flowgraph {
    let radio = &mut flowgraph.channel.radio;
    (radio.dc_power, radio.iq_gain_db, radio.iq_phase_rad) = (0.0, 0.0, 0.0);
    (radio.adc_bits, radio.scale) = (None, None);
    flowgraph
}

fn ppm(text: &str) -> std::result::Result<f64, String> {
    let (least, most) = Profile::PPM_RANGE.into_inner();
    Some(parse_number(text)?)
        .filter(|ppm| Profile::PPM_RANGE.contains(ppm))
        .ok_or_else(|| format!("it must be from {least} to {most}"))
}

/// A JSON line of the type `kind` with the fields of `fields`.
pub fn json_line(kind: &str, fields: impl Serialize) -> Value {
    let mut line = json!({"type": kind});
    if let (Value::Object(line), Value::Object(fields)) = (&mut line, json!(fields)) {
        line.extend(fields);
    }
    line
}

pub fn announce(tuning: &Tuning, console: &Console) -> Result<()> {
    tracing::info!("{tuning}");
    if console.json { console.print(json_line("tuning", tuning)) } else { Ok(()) }
}

pub fn report_reception(counters: &RxCounters, console: &Console) -> Result<()> {
    if counters.drops.load(Relaxed) > 0 {
        tracing::warn!(
            "the receiver fell behind the radio; `tutti bench` shows the sample_rate that it holds"
        );
    }
    console.report(format!("receiving radio: {counters}"), || json_line("radio_rx", counters.to_json()))
}

pub fn report_transmission(counters: &TxCounters, console: &Console) -> Result<()> {
    if counters.underflows.load(Relaxed) > 0 {
        tracing::warn!("the radio ran out of samples, which breaks frames; a lower sample_rate helps");
    }
    console.report(format!("transmitting radio: {counters}"), || json_line("radio_tx", counters.to_json()))
}
