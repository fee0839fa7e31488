//! The `[channel]` table of a flowgraph, checked and turned into samples and cycles.

use super::TerminalFaults;
use super::access::{MAX_GAP_SAMPLES, Traffic};
use super::interference::InterferenceSettings;
use super::profile::Profile;
use super::steps::Steps;
use crate::Result;
use crate::dsp::from_db;
use crate::settings::{Section, choices};

const MAX_DELAY_SAMPLES: f64 = 1e6;
const MAX_CRYSTAL_PPM: f64 = 1000.0;

choices! {
    /// When terminals get new paths, offsets, delays and powers.
    pub enum Redraw {
        Never = "never",
        Frame = "frame",
    }
}

/// What the channel must know of the waveform.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub sample_rate: f64,
    pub users: usize,
    /// Samples per cycle of the subcarrier spacing.
    pub fft_size: usize,
    pub frame_samples: usize,
    /// The mean power of one user's samples.
    pub user_power: f64,
}

/// Frequencies are in cycles per sample. The default changes nothing but the level.
#[derive(Clone, Debug, Default)]
pub struct ChannelSettings {
    /// Per sample, where a user at 0 dB has unit energy in each subcarrier that it occupies.
    pub noise_power: f64,
    /// None for a channel that leaves even the phase alone.
    pub propagation: Option<Propagation>,
    pub traffic: Traffic,
    /// The chance that a user sits a frame out.
    pub silence_probability: f64,
    pub silent_users: Vec<usize>,
    pub radio: RadioSettings,
}

/// How each terminal's own channel is drawn.
#[derive(Clone, Debug)]
pub struct Propagation {
    /// One for each user.
    pub profiles: Vec<Profile>,
    pub redraw: Redraw,
    pub faults: TerminalFaults,
    pub crystal_max_ppm: f64,
    pub cfo_max_cycles: f64,
    pub cfo_std_cycles: f64,
    /// The standard deviation of the offset's step after each FFT length of a frame.
    pub cfo_walk_cycles: f64,
    /// See [`Terminal::restart_samples`](super::terminal::Terminal::restart_samples).
    pub cfo_restart_samples: Option<usize>,
    pub delay_max_samples: f64,
    pub power_spread_db: f64,
    /// Values for the first users, in place of their draws.
    pub user_cfo_cycles: Vec<f64>,
    pub user_delay_samples: Vec<f64>,
    pub user_power_db: Vec<f64>,
    pub user_crystal_ppm: Vec<f64>,
}

/// What the receiving radio and its surroundings do to all users alike.
#[derive(Clone, Debug, Default)]
pub struct RadioSettings {
    pub cfo_cycles: f64,
    pub cfo_max_cycles: f64,
    pub drift_cycles_per_sample: f64,
    pub linewidth_cycles: f64,
    pub clock_ppm: f64,
    pub iq_gain_db: f64,
    pub iq_phase_rad: f64,
    /// Over the mean power of all users together, as is the interferer's.
    pub dc_power: f64,
    pub interferer_power: f64,
    pub interferer_cycles: f64,
    pub impulse_probability: f64,
    /// Over the noise's power.
    pub impulse_power: f64,
    pub interference: InterferenceSettings,
    pub steps: Option<Steps>,
    pub adc_bits: Option<usize>,
    pub scale: Option<f64>,
}

impl ChannelSettings {
    pub fn read(mut section: Section, geometry: &Geometry) -> Result<Self> {
        let silent_users =
            section.numbers("silent_users", 0.0..=(geometry.users - 1) as f64, geometry.users)?;
        if silent_users.iter().any(|user| user.fract() != 0.0) {
            return Err(section.error("silent_users", "users have whole numbers"));
        }
        let settings = Self {
            noise_power: section.optional_number("snr_db", -60.0..=200.0)?.map_or(0.0, |db| from_db(-db)),
            propagation: Some(Propagation::read(&mut section, geometry)?),
            traffic: Traffic::read(&mut section, geometry)?,
            silence_probability: 1.0 - section.number("activity", 0.01..=1.0, 1.0)?,
            silent_users: silent_users.into_iter().map(|user| user as usize).collect(),
            radio: RadioSettings::read(&mut section, geometry)?,
        };
        section.finish()?;
        Ok(settings)
    }
}

impl Propagation {
    fn read(section: &mut Section, geometry: &Geometry) -> Result<Self> {
        let users = geometry.users;
        let spacing = 1.0 / geometry.fft_size as f64;
        let carrier_hz = section.number("carrier_hz", 1.0..=1e12, 2.45e9)?;
        let user_cfo_subcarriers = section.numbers("user_cfo_subcarriers", -16.0..=16.0, users)?;
        // The carrier's offset must stay inside the band.
        let most_ppm = (0.5e6 * geometry.sample_rate / carrier_hz).min(MAX_CRYSTAL_PPM);
        Ok(Self {
            profiles: read_profiles(section, geometry, carrier_hz)?,
            redraw: section.choice("redraw", Redraw::Never)?,
            faults: TerminalFaults::read(section, geometry, carrier_hz)?,
            crystal_max_ppm: section.number("crystal_max_ppm", 0.0..=most_ppm, 0.0)?,
            user_crystal_ppm: section.numbers("user_crystal_ppm", -most_ppm..=most_ppm, users)?,
            cfo_max_cycles: section.number("cfo_max_subcarriers", 0.0..=16.0, 0.0)? * spacing,
            cfo_std_cycles: section.number("cfo_std_subcarriers", 0.0..=16.0, 0.0)? * spacing,
            cfo_walk_cycles: section.number("cfo_walk_subcarriers", 0.0..=1.0, 0.0)? * spacing,
            cfo_restart_samples: Some(section.count("cfo_restart_samples", 0..=MAX_GAP_SAMPLES, 0)?)
                .filter(|&samples| samples > 0),
            delay_max_samples: section.number("delay_max_samples", 0.0..=MAX_DELAY_SAMPLES, 0.0)?,
            power_spread_db: section.number("power_spread_db", 0.0..=40.0, 0.0)?,
            user_cfo_cycles: user_cfo_subcarriers.iter().map(|offset| offset * spacing).collect(),
            user_delay_samples: section.numbers("user_delay_samples", 0.0..=MAX_DELAY_SAMPLES, users)?,
            user_power_db: section.numbers("user_power_db", -80.0..=40.0, users)?,
        })
    }

    /// The expected power gain of `user`.
    pub(super) fn mean_gain(&self, user: usize) -> f64 {
        let spread = self.power_spread_db * std::f64::consts::LN_10 / 10.0;
        let level = match self.user_power_db.get(user) {
            Some(&db) => from_db(db),
            None if spread > 0.0 => spread.sinh() / spread,
            None => 1.0,
        };
        level * self.profiles[user].mean_gain()
    }

    /// Whether the terminals' radios change anything.
    pub(super) fn has_radios(&self) -> bool {
        self.crystal_max_ppm > 0.0 || !self.user_crystal_ppm.is_empty() || !self.faults.is_perfect()
    }
}

/// The table's own profile, but for the users that have a table `user_K`.
fn read_profiles(section: &mut Section, geometry: &Geometry, carrier_hz: f64) -> Result<Vec<Profile>> {
    let mut profiles = vec![Profile::read(section, geometry.sample_rate, carrier_hz)?; geometry.users];
    for key in section.keys() {
        let Some(user) = key.strip_prefix("user_").and_then(|number| number.parse::<usize>().ok()) else {
            continue;
        };
        let Some(profile) = profiles.get_mut(user) else {
            return Err(section.error(&key, format!("the users are 0 to {}", geometry.users - 1)));
        };
        let mut own = section.section(&key)?;
        *profile = Profile::read(&mut own, geometry.sample_rate, carrier_hz)?;
        own.finish()?;
    }
    Ok(profiles)
}

impl RadioSettings {
    fn read(section: &mut Section, geometry: &Geometry) -> Result<Self> {
        let sample_rate = geometry.sample_rate;
        let nyquist = sample_rate / 2.0;
        let mut power =
            |key| Ok::<_, crate::Error>(section.optional_number(key, -100.0..=60.0)?.map_or(0.0, from_db));
        Ok(Self {
            dc_power: power("dc_db")?,
            interferer_power: power("interferer_db")?,
            interferer_cycles: section.number("interferer_hz", -nyquist..=nyquist, sample_rate / 10.0)?
                / sample_rate,
            impulse_probability: section.number("impulse_probability", 0.0..=1.0, 0.0)?,
            impulse_power: from_db(section.number("impulse_db", 0.0..=80.0, 20.0)?),
            cfo_cycles: section.number("common_cfo_hz", -nyquist..=nyquist, 0.0)? / sample_rate,
            cfo_max_cycles: read_offset_range_hz(section, sample_rate)? / sample_rate,
            drift_cycles_per_sample: section.number("drift_hz_per_s", -1e6..=1e6, 0.0)? / sample_rate.powi(2),
            linewidth_cycles: section.number("linewidth_hz", 0.0..=1e5, 0.0)? / sample_rate,
            clock_ppm: section.number("clock_ppm", -1000.0..=1000.0, 0.0)?,
            iq_gain_db: section.number("iq_gain_db", -6.0..=6.0, 0.0)?,
            iq_phase_rad: section.number("iq_phase_deg", -45.0..=45.0, 0.0)?.to_radians(),
            interference: InterferenceSettings::read(section, sample_rate)?,
            steps: Steps::read(section, sample_rate, geometry.frame_samples)?,
            adc_bits: Some(section.count("adc_bits", 0..=24, 0)?).filter(|&bits| bits > 0),
            scale: section.optional_number("scale", 1e-6..=1e6)?,
        })
    }
}

/// A preset's own range is too wide at a low `sample_rate`, and its user has never seen this key.
fn read_offset_range_hz(section: &mut Section, sample_rate: f64) -> Result<f64> {
    let key = "common_cfo_max_hz";
    let range_hz = section.number(key, 0.0..=1e10, 0.0)?;
    if range_hz > sample_rate / 2.0 {
        let searched_hz = sample_rate / 8.0;
        let problem = format!(
            "{range_hz} is over half of sample_rate; give --set channel.{key}={searched_hz} or less, which receivers search"
        );
        return Err(section.error(key, problem));
    }
    Ok(range_hz)
}
