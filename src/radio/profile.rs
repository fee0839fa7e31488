//! Radio profiles: which device to open, and what its driver does not say about itself.

use super::arguments::{Arguments, list_items};
use super::gain::{Gain, GainPlan};
use super::habits::Habits;
use crate::settings::{Section, parse_toml, read_text};
use crate::{Error, Result};
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;
use toml::{Table, Value};

/// The names and texts of the profiles in `hw/`.
const BUILT_IN_PROFILES: [(&str, &str); 7] = [
    ("usrp", include_str!("../../hw/usrp.toml")),
    ("hackrf", include_str!("../../hw/hackrf.toml")),
    ("limesdr", include_str!("../../hw/limesdr.toml")),
    ("rtlsdr", include_str!("../../hw/rtlsdr.toml")),
    ("limesuiteng", include_str!("../../hw/limesuiteng.toml")),
    ("bladerf", include_str!("../../hw/bladerf.toml")),
    ("pluto", include_str!("../../hw/pluto.toml")),
];

const FORMAT_VERSION: usize = 1;
const FILE_LIMIT_BYTES: u64 = 1 << 20;
const VIRTUAL_DRIVER: &str = "tutti_virtual";
const RATES: RangeInclusive<f64> = 1e3..=1e10;
const FREQUENCIES_HZ: RangeInclusive<f64> = 0.0..=1e12;

/// One kind of radio. `docs/radios.md` describes the keys.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    pub(super) arguments: Arguments,
    pub clock_source: Option<String>,
    pub time_source: Option<String>,
    /// How fast the radio's reference runs.
    pub ppm: f64,
    pub sample_rate: Option<f64>,
    /// Replaces the driver's list of rates.
    pub(super) sample_rates: Option<RangeInclusive<f64>>,
    pub(super) frequencies_hz: RangeInclusive<f64>,
    pub(super) echoes_settings: bool,
    /// How long a stream may move nothing before the radio counts as lost.
    pub(super) stall: Duration,
    /// How long to wait for a reference or a satellite fix.
    pub(super) lock_patience: Option<Duration>,
    pub(super) habits: Habits,
    pub(super) rx: Chain,
    pub(super) rx_gain: Option<Gain>,
    pub(super) rx_queue_seconds: f64,
    pub(super) tx: Chain,
    /// The most that the driver may hold unsent when a write returns, if that is known.
    pub(super) tx_queue_samples: Option<usize>,
    pub(super) acknowledges_bursts: bool,
}

/// The keys that `[rx]` and `[tx]` share.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Chain {
    pub channel: usize,
    /// In order of preference.
    pub antennas: Vec<String>,
    pub bandwidth_hz: Option<f64>,
    pub gain_plan: GainPlan,
    pub stream_arguments: Arguments,
}

impl Profile {
    /// The values that `ppm` may take.
    pub const PPM_RANGE: RangeInclusive<f64> = -1000.0..=1000.0;

    /// Understands `NAME`, `FILE` or `driver=...`, each with any further `,key=value` behind it.
    pub fn resolve(radio: &str) -> Result<Self> {
        let refusal = |problem: String| Error::setting("--radio", problem);
        let (name, rest) = match radio.split_once(',').unwrap_or((radio, "")) {
            _ if radio.contains([',', '=']) && Path::new(radio).is_file() => (radio, ""),
            (first, _) if first.contains('=') => ("", radio),
            (first, rest) => (first.trim(), rest),
        };
        let arguments = Arguments::parse(rest).map_err(refusal)?;
        let mut profile = match Self::built_in_text(name) {
            Ok(text) => Self::parse(text)?,
            _ if name.is_empty() => Self::of_driver(&arguments)?,
            _ if name.contains(['.', '/']) || Path::new(name).exists() => Self::load(Path::new(name))?,
            Err(problem) => {
                return Err(refusal(format!(
                    "{problem}, a file or SoapySDR arguments such as driver=airspy"
                )));
            }
        };
        profile.arguments.extend(arguments);
        if profile.arguments.get("driver").is_none_or(str::is_empty) {
            return Err(refusal(format!(
                "{radio:?} names no driver=, without which SoapySDR opens whatever answers first"
            )));
        }
        profile.habits = profile.habits.or(Self::of_driver(&profile.arguments)?.habits);
        Ok(profile)
    }

    /// The built-in profile that suits a device, or else one with every key left out.
    fn of_driver(device: &Arguments) -> Result<Self> {
        Self::parse(Self::built_in_for(device).and_then(|name| Self::built_in_text(name).ok()).unwrap_or(""))
    }

    /// The file that is built in under `name`.
    pub fn built_in_text(name: &str) -> std::result::Result<&'static str, String> {
        let found = BUILT_IN_PROFILES.into_iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        found.map(|(_, text)| text).ok_or_else(|| {
            format!("{name:?} is not a profile ({})", BUILT_IN_PROFILES.map(|(name, _)| name).join(", "))
        })
    }

    /// The built-in profile that suits a device: its driver's, or that of the model it imitates.
    pub(super) fn built_in_for(device: &Arguments) -> Option<&'static str> {
        let driver = device.get("driver")?;
        let suits = |&(name, text): &(&str, &str)| match driver {
            VIRTUAL_DRIVER => device.get("model") == Some(name),
            _ => Self::parse(text).is_ok_and(|profile| profile.arguments.get("driver") == Some(driver)),
        };
        BUILT_IN_PROFILES.into_iter().find(suits).map(|(name, _)| name)
    }

    /// True frequencies and rates over those that the radio believes in.
    pub(super) fn clock_ratio(&self) -> f64 {
        1.0 + self.ppm * 1e-6
    }

    fn load(path: &Path) -> Result<Self> {
        Self::parse(&read_text(path, FILE_LIMIT_BYTES)?).map_err(|cause| Error::file(path, cause))
    }

    fn parse(text: &str) -> Result<Self> {
        let mut root = Section::root(gain_as_text(parse_toml(text).map_err(Error::Run)?));
        root.version(FORMAT_VERSION)?;
        // For those who read the file.
        root.optional_text("description")?;
        let mut rx = root.section("rx")?;
        let mut tx = root.section("tx")?;
        let profile = Self {
            arguments: parsed(&mut root, "args", Arguments::parse)?.unwrap_or_default(),
            clock_source: root.optional_text("clock_source")?,
            time_source: root.optional_text("time_source")?,
            ppm: root.number("ppm", Self::PPM_RANGE, 0.0)?,
            sample_rate: root.optional_number("sample_rate", RATES)?,
            sample_rates: limits(&mut root, "sample_rate", RATES)?,
            frequencies_hz: limits(&mut root, "frequency", FREQUENCIES_HZ)?.unwrap_or(FREQUENCIES_HZ),
            echoes_settings: root.flag("echoes_settings", false)?,
            stall: Duration::from_secs_f64(root.number("stall_seconds", 0.2..=3600.0, 3.0)?),
            lock_patience: root.optional_number("lock_seconds", 0.0..=3600.0)?.map(Duration::from_secs_f64),
            habits: Habits::read(&mut root, &mut rx, &mut tx)?,
            rx: Chain::read(&mut rx)?,
            rx_gain: parsed(&mut rx, "gain", str::parse)?,
            rx_queue_seconds: rx.number("queue_seconds", 0.01..=60.0, 0.5)?,
            tx: Chain::read(&mut tx)?,
            tx_queue_samples: tx.optional_count("queue_samples", 0..=1 << 28)?,
            acknowledges_bursts: tx.flag("acknowledges_bursts", false)?,
        };
        [root, rx, tx].into_iter().try_for_each(Section::finish)?;
        Ok(profile)
    }
}

impl Chain {
    fn read(section: &mut Section) -> Result<Self> {
        let mut steps = section.section("gain_steps")?;
        let mut steps_db = Vec::new();
        for element in steps.keys() {
            let step_db = steps.number(&element, 0.01..=100.0, 1.0)?;
            steps_db.push((element, step_db));
        }
        Ok(Self {
            channel: section.count("channel", 0..=255, 0)?,
            antennas: names(section, "antenna")?,
            bandwidth_hz: section.optional_number("bandwidth", RATES)?,
            gain_plan: GainPlan { elements: names(section, "gain_elements")?, steps_db },
            stream_arguments: parsed(section, "stream_args", Arguments::parse)?.unwrap_or_default(),
        })
    }
}

/// `rx.gain` may be a number or text; as text, both go through one parser.
fn gain_as_text(mut table: Table) -> Table {
    if let Some(gain) = table.get_mut("rx").and_then(|rx| rx.get_mut("gain"))
        && !gain.is_str()
    {
        *gain = Value::String(gain.to_string());
    }
    table
}

fn parsed<T>(
    section: &mut Section,
    key: &str,
    parse: fn(&str) -> std::result::Result<T, String>,
) -> Result<Option<T>> {
    let text = section.optional_text(key)?;
    text.map(|text| parse(&text).map_err(|problem| section.error(key, problem))).transpose()
}

fn names(section: &mut Section, key: &str) -> Result<Vec<String>> {
    Ok(list_items(&section.optional_text(key)?.unwrap_or_default()).map(str::to_owned).collect())
}

/// The keys `min_<quantity>` and `max_<quantity>`, if either is there.
fn limits(
    section: &mut Section,
    quantity: &str,
    widest: RangeInclusive<f64>,
) -> Result<Option<RangeInclusive<f64>>> {
    let least = section.optional_number(&format!("min_{quantity}"), widest.clone())?;
    let start = least.unwrap_or(*widest.start());
    let most = section.optional_number(&format!("max_{quantity}"), start..=*widest.end())?;
    Ok(least.or(most).map(|_| start..=most.unwrap_or(*widest.end())))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::radio::habits::UnderflowReports;

    #[test]
    fn a_driver_brings_its_profile_and_arguments_are_added() {
        let by_name = Profile::resolve("HackRF,serial=7").unwrap();
        assert_eq!(by_name.arguments.to_string(), "driver=hackrf,serial=7");
        assert_eq!(by_name, Profile::resolve("serial=7, driver=hackrf").unwrap());
        assert!(by_name.echoes_settings);
        assert_eq!(Profile::resolve("driver=airspy").unwrap().sample_rates, None);
    }

    #[test]
    fn every_built_in_profile_is_found_by_its_driver() {
        for (name, _) in BUILT_IN_PROFILES {
            assert_eq!(Profile::built_in_for(&Profile::resolve(name).unwrap().arguments), Some(name));
        }
    }

    #[test]
    fn a_version_1_file_keeps_its_meaning() {
        let profile = Profile::parse(include_str!("../../tests/data/profiles/version-1.toml")).unwrap();
        assert_eq!(profile.arguments.get("master_clock_rate"), Some("50e6"));
        assert_eq!((profile.ppm, profile.sample_rate), (-1.5, Some(12.5e6)));
        assert_eq!((profile.sample_rates, profile.frequencies_hz), (Some(200e3..=50e6), 70e6..=6e9));
        assert_eq!(profile.rx_gain, Some(Gain::ElementsDb(vec![("PGA".into(), 33.0)])));
        assert_eq!(profile.tx.gain_plan.steps_db, [("PGA".to_owned(), 0.25)]);
        assert_eq!((profile.stall.as_millis(), profile.tx_queue_samples), (2500, Some(4096)));
    }

    #[test]
    fn a_files_habits_win_over_its_drivers_which_fill_the_rest() {
        let stored = |name| {
            Profile::resolve(&format!("{}/tests/data/profiles/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
        };
        let stated = stored("version-1-habits.toml");
        let habits = Habits {
            one_per_process: Some(true),
            reports_overflows: Some(false),
            reports_underflows: Some(UnderflowReports::Long),
            whole_transfers: Some(true),
        };
        assert_eq!(stated.habits, habits);
        assert_eq!(stated.lock_patience, Some(Duration::from_secs(45)));
        assert_eq!(stated.rx_gain, Some(Gain::DbAboveLeast(12.0)));
        assert_eq!(
            stored("version-1.toml,driver=plutosdr").habits,
            Profile::resolve("pluto").unwrap().habits
        );
    }

    #[test]
    fn mistakes_are_named() {
        let refusal = |radio| Profile::resolve(radio).unwrap_err().to_string();
        assert!(refusal("hakrf").contains("usrp, hackrf, limesdr, rtlsdr"));
        assert!(refusal("serial=7").contains("names no driver="));
        assert!(refusal("").contains("names no driver="));
        assert!(refusal("absent.toml").starts_with("absent.toml: "));

        let problem = |text| Profile::parse(text).unwrap_err().to_string();
        assert!(problem("version = 2").contains("needs a newer tutti"));
        assert!(problem("[tx]\ngain = 10").starts_with("tx.gain: unknown key"));
        assert!(problem("[rx]\ngain = true").starts_with("rx.gain: \"true\" is not a gain"));
        assert!(problem("min_frequency = 2\nmax_frequency = 1").starts_with("max_frequency: 1 is outside 2"));
    }
}
