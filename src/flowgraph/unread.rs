//! Overrides that a run will never read.

use super::{DEFAULT_RECEIVER, Flowgraph, overrides};
use crate::settings::suggestion;
use crate::{Error, Result};
use toml::Value;

/// Faults of a receiving radio, which are not simulated when a real one follows.
const RECEIVER_FAULTS: [&str; 5] = ["dc_db", "iq_gain_db", "iq_phase_deg", "adc_bits", "scale"];
/// Keys of `[frame]` that say what simulated terminals do.
const TERMINAL_KEYS: [&str; 4] = ["pre_equaliser", "downlink_estimate", "downlink_gain_db", "power_control"];

/// When a key has a use.
enum Needs {
    /// One of these keys of its table is there, and is not 0 unless it is in decibels.
    Key(&'static [&'static str]),
    /// The other key has a value that begins with one of these.
    Value(&'static str, &'static [&'static str]),
    /// The other key, a list, does not give every user a value.
    Draws(&'static str),
}

/// Keys of `[channel]` that others switch off.
const CHANNEL_NEEDS: &[(&[&str], Needs)] = &[
    (&["taps"], Needs::Value("profile", &["equal"])),
    (&["delays_ns"], Needs::Value("profile", &["custom", "taps"])),
    (&["powers_db"], Needs::Value("profile", &["custom"])),
    (&["taps_re", "taps_im"], Needs::Value("profile", &["taps"])),
    (&["delay_spread_ns"], Needs::Value("profile", &["tdl"])),
    (&["offered_load"], Needs::Value("access", &["bursts"])),
    (&["carrier_hz"], Needs::Key(&["speed_kmh", "crystal_max_ppm", "user_crystal_ppm"])),
    (&["impulse_db"], Needs::Key(&["impulse_probability"])),
    (&["interferer_hz"], Needs::Key(&["interferer_db"])),
    (&["wideband_us", "wideband_period_us"], Needs::Key(&["wideband_db"])),
    (&["hopper_us", "hopper_period_us", "hopper_channels", "hopper_width_hz"], Needs::Key(&["hopper_db"])),
    (
        &["recording_db", "recording_rate", "recording_offset_hz", "recording_us", "recording_period_us"],
        Needs::Key(&["recording"]),
    ),
    (&["step_period_us"], Needs::Key(&["gain_step_db", "phase_step_deg"])),
    (&["cfo_max_subcarriers", "cfo_std_subcarriers"], Needs::Draws("user_cfo_subcarriers")),
    (&["crystal_max_ppm"], Needs::Draws("user_crystal_ppm")),
    (&["delay_max_samples"], Needs::Draws("user_delay_samples")),
    (&["power_spread_db"], Needs::Draws("user_power_db")),
];

/// Receiver keys that one stage alone reads, each with a word of that stage's name.
const STAGE_NEEDS: [(&str, &str); 7] = [
    ("cg_steps", "successive"),
    ("gamma", "h-infinity"),
    ("noise_error_db", "ekf"),
    ("sweeps", "sage"),
    ("spkf_taps", "spkf"),
    ("nlms_step", "nlms"),
    ("tracking_gain", "cancellation"),
];

/// How much of `[channel]` a run applies.
#[derive(Clone, Copy)]
pub enum ChannelUse {
    All,
    /// All but the faults of a receiving radio.
    BeforeRadio,
    /// For this reason.
    None(&'static str),
}

/// What a run takes from its flowgraph.
#[derive(Clone, Copy)]
pub struct Usage<'a> {
    pub transmits: bool,
    pub sends_files: bool,
    pub channel: ChannelUse,
    /// Those that run.
    pub receivers: &'a [&'a str],
    /// Keys that the run sets itself, each with the reason.
    pub replaced: &'a [(&'a str, &'a str)],
}

impl<'a> Usage<'a> {
    /// Of a run that sends the test pattern or random packets.
    pub fn simulation(channel: ChannelUse, receivers: &'a [&'a str]) -> Self {
        Self { transmits: true, sends_files: false, channel, receivers, replaced: &[] }
    }

    /// Warns of each of `assignments` that has no effect, and refuses a misspelt receiver. `flowgraph` has
    /// them applied.
    pub fn check(&self, flowgraph: &Flowgraph, assignments: &[String]) -> Result<()> {
        let keys: Vec<_> = assignments.iter().map(|text| overrides::key(text)).collect();
        keys.iter().try_for_each(|key| self.check_spelling(flowgraph, key))?;
        for (index, key) in keys.iter().enumerate() {
            let overridden = keys[index + 1..].contains(key).then(|| "it is set again later".to_owned());
            if let Some(reason) = overridden.or_else(|| self.reason(flowgraph, key)) {
                tracing::warn!("{key} has no effect: {reason}");
            }
        }
        Ok(())
    }

    /// An override may make a new receiver, but one that does not run and is nearly another is a slip.
    fn check_spelling(&self, flowgraph: &Flowgraph, key: &str) -> Result<()> {
        let Some(name) = key.strip_prefix("receivers.").and_then(|rest| rest.split('.').next()) else {
            return Ok(());
        };
        let own = flowgraph.file_receivers.iter().map(String::as_str);
        let known: Vec<_> = own.chain(self.receivers.iter().copied()).collect();
        match suggestion(name, &known).filter(|_| !known.contains(&name)) {
            Some(meant) => {
                Err(Error::setting(key, format!("there is no receiver {name}; did you mean {meant}?")))
            }
            None => Ok(()),
        }
    }

    fn reason(&self, flowgraph: &Flowgraph, key: &str) -> Option<String> {
        if let Some((_, reason)) = self.replaced.iter().find(|(replaced, _)| *replaced == key) {
            return Some((*reason).to_owned());
        }
        let path: Vec<_> = key.split('.').collect();
        let reason = match (&path[..], self.channel) {
            (["description"], _) => "only `tutti list` and `tutti show` print it",
            (["receivers" | "front_end", ..] | ["max_offset_hz"], _) if self.receivers.is_empty() => {
                "this run has no receiver"
            }
            (["receivers", name, ..], _) if !self.receivers.contains(name) => {
                return Some(format!(
                    "this run uses the receiver {}, not {name}",
                    self.receivers.join(" and ")
                ));
            }
            (["receivers", receiver, name], _) => return without_its_stage(flowgraph, receiver, name),
            (["link", "air_interface"], _) if !self.transmits => "a receiver decodes every version",
            (["link", "air_interface"], _) if !self.sends_files => {
                "it concerns files only, and this run sends none"
            }
            (["frame", name], _) if !self.transmits && TERMINAL_KEYS.contains(name) => {
                "only transmitters read it"
            }
            (["channel", ..], ChannelUse::None(reason)) => reason,
            (["channel", name], ChannelUse::BeforeRadio) if RECEIVER_FAULTS.contains(name) => {
                "it is a fault of a receiving radio, and a real one follows"
            }
            (["channel", name], _) => return switched_off(flowgraph, name),
            _ => return None,
        };
        Some(reason.to_owned())
    }
}

/// The receivers among a flowgraph's keys, whether or not they are valid.
pub fn receivers_in(keys: &toml::Table) -> Vec<String> {
    let tables = keys.get("receivers").and_then(Value::as_table);
    tables
        .into_iter()
        .flat_map(|tables| tables.keys().cloned())
        .chain([DEFAULT_RECEIVER.to_owned()])
        .collect()
}

fn without_its_stage(flowgraph: &Flowgraph, receiver: &str, name: &str) -> Option<String> {
    let (_, word) = STAGE_NEEDS.iter().find(|(key, _)| *key == name)?;
    let stages = flowgraph.design(receiver).ok()?.stage_names();
    let is_read = stages.iter().any(|stage| stage.contains(word));
    (!is_read)
        .then(|| format!("it belongs to {word}, and the stages of {receiver} are {}", stages.join(", ")))
}

fn switched_off(flowgraph: &Flowgraph, name: &str) -> Option<String> {
    let channel = flowgraph.table.get("channel").filter(|channel| channel.get(name).is_some())?;
    // A user's own table may switch on what the common keys do not.
    if channel.as_table()?.values().any(Value::is_table) {
        return None;
    }
    match CHANNEL_NEEDS.iter().find(|(keys, _)| keys.contains(&name))?.1 {
        Needs::Key(others) => {
            let is_zero = |value: &Value| value.as_float() == Some(0.0) || value.as_integer() == Some(0);
            let is_on = |other: &&str| {
                channel.get(other).is_some_and(|value| !is_zero(value) || other.ends_with("_db"))
            };
            (!others.iter().any(is_on)).then(|| format!("it needs channel.{}", others.join(" or ")))
        }
        Needs::Value(other, wanted) => {
            let value = channel.get(other).and_then(Value::as_str).unwrap_or_default().trim().to_lowercase();
            let is_on = wanted.iter().any(|wanted| value.starts_with(wanted));
            (!is_on).then(|| format!("it needs channel.{other} to be {}", wanted.join(" or ")))
        }
        Needs::Draws(other) => {
            let fixed = channel.get(other)?.as_array()?.len();
            (fixed >= flowgraph.users()).then(|| format!("channel.{other} gives every user its value"))
        }
    }
}
