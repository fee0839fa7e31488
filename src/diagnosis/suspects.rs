//! The keys of a simulated channel that can cost packets.

use super::Cause::{self, *};
use crate::Flowgraph;
use toml::{Table, Value};

/// A key, the value that does no harm (none removes it), its cause, and what it does.
/// Those that are seldom to blame come first.
const KEYS: [(&str, &str, Cause, &str); 36] = [
    ("power_spread_db", "0", NearFar, "the users' powers differ too much"),
    ("dc_db", "", Distortion, "the DC spike is too strong"),
    ("iq_gain_db", "0", Distortion, "the I/Q imbalance is too large"),
    ("iq_phase_deg", "0", Distortion, "the I/Q imbalance is too large"),
    ("adc_bits", "0", Distortion, "the converter rounds or clips too much"),
    ("common_cfo_max_hz", "0", Offset, "the common carrier offset is out of range"),
    ("cfo_max_subcarriers", "0", Offset, "the users' carriers lie too far apart"),
    ("profile", "flat", Echoes, "the echoes are too late or too strong for these symbols"),
    ("delay_max_samples", "0", OutOfStep, "the users arrive too far out of step"),
    ("drift_hz_per_s", "0", Drift, "the carrier drifts too far within a frame"),
    ("clock_ppm", "0", Drift, "the sample clock slips too far within a frame"),
    ("linewidth_hz", "0", PhaseNoise, "the phase noise is too fast for these symbols"),
    ("fading", "normalised", Fading, "users fade too deeply"),
    ("speed_kmh", "0", Motion, "motion changes the channel too fast for these frames"),
    ("user_power_db", "", NearFar, "the users' powers differ too much"),
    ("common_cfo_hz", "0", Offset, "the common carrier offset is out of range"),
    ("cfo_std_subcarriers", "0", Offset, "the users' carriers lie too far apart"),
    ("user_cfo_subcarriers", "", Offset, "the users' carriers lie too far apart"),
    ("crystal_max_ppm", "0", Offset, "the terminals' crystals differ too much"),
    ("user_crystal_ppm", "", Offset, "the terminals' crystals differ too much"),
    ("user_delay_samples", "", OutOfStep, "the users arrive too far out of step"),
    ("access", "together", OutOfStep, "the users' frames overlap at random"),
    ("cfo_walk_subcarriers", "0", PhaseNoise, "the users' carriers wander too fast"),
    ("cfo_restart_samples", "0", PhaseNoise, "the users' phases jump"),
    ("tx_linewidth_hz", "0", PhaseNoise, "the terminals' phase noise is too fast for these symbols"),
    ("tx_image_db", "", Distortion, "the terminals' I/Q images are too strong"),
    ("tx_leak_db", "", Distortion, "the terminals' carrier leaks are too strong"),
    ("tx_distortion_db", "", Distortion, "the terminals' amplifiers distort too much"),
    ("gain_step_db", "0", GainSteps, "the receiver's gain steps within frames"),
    ("phase_step_deg", "0", GainSteps, "the receiver's phase steps within frames"),
    ("interferer_db", "", Interference, "a tone is too strong"),
    ("tone_db", "", Interference, "tones are too strong or too many"),
    ("impulse_probability", "0", Interference, "impulses hit too many samples"),
    ("wideband_db", "", Interference, "wideband bursts hit too much of each frame"),
    ("hopper_db", "", Interference, "a frequency hopper hits too much of each frame"),
    ("recording", "", Interference, "the recording that is mixed in hits too much of each frame"),
];

/// Keys that mean nothing without a suspect, by their beginnings.
const COMPANIONS: [(&str, &[&str]); 7] = [
    ("profile", &["taps", "delay_spread_ns", "delays_ns", "powers_db"]),
    ("fading", &["k_factor_db"]),
    ("access", &["offered_load"]),
    ("tone_db", &["tones"]),
    ("wideband_db", &["wideband_"]),
    ("hopper_db", &["hopper_"]),
    ("recording", &["recording_"]),
];

pub struct Suspect {
    pub cause: Cause,
    pub effect: &'static str,
    /// With its table's name.
    pub key: String,
    pub value: Value,
    /// The overrides that take it out of the channel.
    pub removal: Vec<String>,
    /// A smaller number is a milder case of it.
    pub is_amount: bool,
}

/// Those that `flowgraph` sets.
pub fn suspects_in(flowgraph: &Flowgraph) -> Vec<Suspect> {
    let Some(channel) = flowgraph.table.get("channel").and_then(Value::as_table) else { return Vec::new() };
    let own_paths = channel.iter().filter(|(_, value)| value.is_table());
    let own_paths = own_paths.map(|(key, _)| (key.as_str(), "", Echoes, "a user's own paths are too harsh"));
    KEYS.into_iter().chain(own_paths).filter_map(|row| suspect(channel, row)).collect()
}

fn suspect(
    channel: &Table,
    (name, harmless, cause, effect): (&str, &str, Cause, &'static str),
) -> Option<Suspect> {
    let beginnings = COMPANIONS.iter().find(|(owner, _)| *owner == name).map_or(&[][..], |(_, list)| list);
    let companions: Vec<_> = channel
        .keys()
        .map(String::as_str)
        .filter(|key| *key != name && beginnings.iter().any(|beginning| key.starts_with(beginning)))
        .collect();
    // Tones can be asked for by their number or their frequencies alone.
    let key =
        std::iter::once(name).chain(companions.iter().copied()).find(|key| channel.contains_key(*key))?;
    let value = channel[key].clone();
    if value.as_str() == Some(harmless) || (name == "fading" && value.as_str() == Some("none")) {
        return None;
    }
    let own = (key == name).then(|| format!("channel.{name}={harmless}"));
    Some(Suspect {
        cause,
        effect,
        key: format!("channel.{key}"),
        value,
        removal: own.into_iter().chain(companions.iter().map(|key| format!("channel.{key}="))).collect(),
        is_amount: harmless == "0" && name != "adc_bits",
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flowgraph::presets;

    #[test]
    fn every_suspect_can_be_set_and_taken_out_again() {
        for (name, ..) in KEYS.into_iter().filter(|(name, ..)| *name != "recording") {
            let keys: &[&str] = match name {
                "profile" => &["profile=custom", "delays_ns=[0, 100]", "powers_db=[0, -3]"],
                "fading" => &["fading=rician", "k_factor_db=3"],
                "access" => &["access=bursts", "offered_load=2"],
                "tone_db" => &["tones=3"],
                "wideband_db" => &["wideband_db=3", "wideband_us=10"],
                "tx_image_db" | "tx_distortion_db" => &[&format!("{name}=-20")],
                _ if name.starts_with("user_") => &[&format!("{name}=[1]")],
                _ => &[&format!("{name}=1")],
            };
            let bare = Flowgraph::load_with("ofdma", &["channel="]).unwrap();
            let set =
                bare.with(&keys.iter().map(|key| format!("channel.{key}")).collect::<Vec<_>>()).unwrap();
            let [suspect] = &suspects_in(&set)[..] else { panic!("{name}") };
            set.with(&suspect.removal).unwrap();
        }
        for flowgraph in presets::names().map(|name| Flowgraph::load(name).unwrap()) {
            let removals: Vec<_> = suspects_in(&flowgraph).into_iter().flat_map(|it| it.removal).collect();
            flowgraph.with(&removals).unwrap();
        }
    }
}
