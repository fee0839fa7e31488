//! A terminal's paths as its keys describe them: a power-delay profile, and how the gains are drawn.

use super::tables::{self, Table};
use crate::Result;
use crate::dsp::{Complex32, from_db};
use crate::settings::{Section, choices};

const MAX_PATHS: usize = 256;
/// The longest profile, in samples.
const MAX_SPREAD_SAMPLES: f64 = 4096.0;
const LIGHT_KMH: f64 = 299_792_458.0 * 3.6;
/// In cycles per sample. Beyond it no multicarrier symbol survives.
const MAX_DOPPLER_CYCLES: f64 = 1e-3;
const DEFAULT_K_FACTOR_DB: f64 = 10.0;

choices! {
    enum Name {
        Flat = "flat",
        Equal = "equal",
        Tux = "tux",
        BranE = "bran-e",
        Epa = "epa",
        Eva = "eva",
        Etu = "etu",
        TdlA = "tdl-a",
        TdlB = "tdl-b",
        TdlC = "tdl-c",
        TdlD = "tdl-d",
        TdlE = "tdl-e",
        Custom = "custom",
        Taps = "taps",
    }
}

choices! {
    /// How the paths' gains are drawn.
    pub enum Fading {
        /// The profile's amplitudes, at random phases.
        None = "none",
        /// Independent complex Gaussians.
        Rayleigh = "rayleigh",
        /// Rayleigh, then scaled to unit energy: a terminal under slow power control.
        Normalised = "normalised",
        /// Rayleigh, beside a line of sight.
        Rician = "rician",
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PathKind {
    Scattered,
    /// It never fades.
    LineOfSight,
    /// A gain that the user gave. With fading, only its power counts.
    Given(Complex32),
}

#[derive(Clone, Copy, Debug)]
pub struct Path {
    pub delay_samples: f64,
    /// The mean. Unless the gains were given, all paths' add up to 1.
    pub power: f64,
    pub kind: PathKind,
}

#[derive(Clone, Debug)]
pub struct Profile {
    pub paths: Vec<Path>,
    pub fading: Fading,
    /// The largest Doppler shift.
    pub doppler_cycles: f64,
}

impl Profile {
    pub(super) fn read(section: &mut Section, sample_rate: f64, carrier_hz: f64) -> Result<Self> {
        let doppler_hz = carrier_hz * section.number("speed_kmh", 0.0..=1e5, 0.0)? / LIGHT_KMH;
        if doppler_hz > MAX_DOPPLER_CYCLES * sample_rate {
            let problem =
                format!("gives a Doppler shift of {doppler_hz:.0} Hz, over a thousandth of sample_rate");
            return Err(section.error("speed_kmh", problem));
        }
        let mut paths = read_paths(section, sample_rate)?;
        let fading = section.choice("fading", Fading::None)?;
        let k_factor_db = section.optional_number("k_factor_db", -40.0..=60.0)?;
        let has_line_of_sight = paths[0].kind == PathKind::LineOfSight;
        match (fading, k_factor_db) {
            (Fading::Rician, None) if has_line_of_sight => {}
            (Fading::Rician, db) => set_k_factor(&mut paths, from_db(db.unwrap_or(DEFAULT_K_FACTOR_DB))),
            (_, Some(_)) => {
                return Err(section.error("k_factor_db", "has no effect unless fading = \"rician\""));
            }
            (_, None) => {}
        }
        Ok(Self { paths, fading, doppler_cycles: doppler_hz / sample_rate })
    }

    /// The expected power gain.
    pub(super) fn mean_gain(&self) -> f64 {
        let is_given = self.paths.iter().any(|path| matches!(path.kind, PathKind::Given(_)));
        if is_given && self.fading != Fading::Normalised { total_power(&self.paths) } else { 1.0 }
    }

    /// Whether every subcarrier's gain is Rayleigh, with a mean power of 1.
    pub fn is_rayleigh(&self) -> bool {
        self.fading == Fading::Rayleigh && self.paths.iter().all(|path| path.kind == PathKind::Scattered)
    }
}

fn total_power(paths: &[Path]) -> f64 {
    paths.iter().map(|path| path.power).sum()
}

/// Gives `paths` a line of sight, as early as any, with `k_factor` times the power of all others.
fn set_k_factor(paths: &mut Vec<Path>, k_factor: f64) {
    let total = total_power(paths);
    paths.retain(|path| path.kind != PathKind::LineOfSight);
    let scale = total / (1.0 + k_factor) / total_power(paths);
    paths.iter_mut().for_each(|path| path.power *= scale);
    let delay_samples = paths.iter().map(|path| path.delay_samples).fold(f64::INFINITY, f64::min);
    let power = total * k_factor / (1.0 + k_factor);
    paths.insert(0, Path { delay_samples, power, kind: PathKind::LineOfSight });
}

/// Reads `profile` and the keys that go with it.
fn read_paths(section: &mut Section, sample_rate: f64) -> Result<Vec<Path>> {
    let name = section.choice("profile", Name::Flat)?;
    let taps = section.count("taps", 1..=MAX_PATHS, 16)?;
    let delays_ns = section.numbers("delays_ns", 0.0..=1e9, MAX_PATHS)?;
    let powers_db = section.numbers("powers_db", -100.0..=100.0, MAX_PATHS)?;
    let spread_ns = section.optional_number("delay_spread_ns", 0.0..=1e9)?;
    let gains = read_gains(section)?;

    let is_tdl = matches!(name, Name::TdlA | Name::TdlB | Name::TdlC | Name::TdlD | Name::TdlE);
    for (key, is_set, is_read, profiles) in [
        (
            "delays_ns",
            !delays_ns.is_empty(),
            matches!(name, Name::Custom | Name::Taps),
            "\"custom\" or \"taps\"",
        ),
        ("powers_db", !powers_db.is_empty(), name == Name::Custom, "\"custom\""),
        ("delay_spread_ns", spread_ns.is_some(), is_tdl, "\"tdl-a\" to \"tdl-e\""),
        ("taps_re", !gains.is_empty(), name == Name::Taps, "\"taps\""),
    ] {
        if is_set && !is_read {
            return Err(section.error(key, format!("has no effect unless profile = {profiles}")));
        }
    }
    if name == Name::Custom && (delays_ns.len() != powers_db.len() || delays_ns.is_empty()) {
        let delays = delays_ns.len();
        let powers = powers_db.len();
        let problem =
            format!("a custom profile has one power for each of delays_ns, not {powers} for {delays}");
        return Err(section.error("powers_db", problem));
    }

    let delays_samples: Vec<f64> = delays_ns.iter().map(|ns| ns * sample_rate / 1e9).collect();
    let in_units = |table: Table, unit_ns: f64| {
        scattered(table.iter().map(|&(at, db)| (at * unit_ns * sample_rate / 1e9, db)))
    };
    let tdl = |table: Table| in_units(table, spread_ns.unwrap_or(100.0));
    let mut paths = match name {
        Name::Flat => scattered([(0.0, 0.0)]),
        Name::Equal => scattered((0..taps).map(|tap| (tap as f64, 0.0))),
        Name::Tux => in_units(tables::TUX, 1.0),
        Name::BranE => in_units(tables::BRAN_E, 1.0),
        Name::Epa => in_units(tables::EPA, 1.0),
        Name::Eva => in_units(tables::EVA, 1.0),
        Name::Etu => in_units(tables::ETU, 1.0),
        Name::TdlA => tdl(tables::TDL_A),
        Name::TdlB => tdl(tables::TDL_B),
        Name::TdlC => tdl(tables::TDL_C),
        Name::TdlD => tdl(tables::TDL_D),
        Name::TdlE => tdl(tables::TDL_E),
        Name::Custom => scattered(delays_samples.into_iter().zip(powers_db)),
        Name::Taps => given(section, &gains, &delays_samples)?,
    };
    if matches!(name, Name::TdlD | Name::TdlE) {
        paths[0].kind = PathKind::LineOfSight;
    }
    if let Some(path) = paths.iter().find(|path| path.delay_samples > MAX_SPREAD_SAMPLES) {
        let delay = path.delay_samples;
        let problem = format!("has a path {delay:.0} samples late; the limit is {MAX_SPREAD_SAMPLES}");
        return Err(section.error("profile", problem));
    }
    Ok(paths)
}

fn read_gains(section: &mut Section) -> Result<Vec<Complex32>> {
    let re = section.numbers("taps_re", -1e3..=1e3, MAX_PATHS)?;
    let im = section.numbers("taps_im", -1e3..=1e3, MAX_PATHS)?;
    if !im.is_empty() && im.len() != re.len() {
        return Err(section.error("taps_im", format!("has {} entries, and taps_re {}", im.len(), re.len())));
    }
    let im = im.into_iter().chain(std::iter::repeat(0.0));
    Ok(re.into_iter().zip(im).map(|(re, im)| Complex32::new(re as f32, im as f32)).collect())
}

/// Paths of a total power of 1, from delays in samples and powers in decibels.
fn scattered(table: impl IntoIterator<Item = (f64, f64)>) -> Vec<Path> {
    let path = |(delay_samples, db)| Path { delay_samples, power: from_db(db), kind: PathKind::Scattered };
    let mut paths: Vec<Path> = table.into_iter().map(path).collect();
    let total = total_power(&paths);
    paths.iter_mut().for_each(|path| path.power /= total);
    paths
}

/// Paths with the user's own gains, one sample apart unless there are `delays_samples`.
fn given(section: &Section, gains: &[Complex32], delays_samples: &[f64]) -> Result<Vec<Path>> {
    if !gains.iter().any(|gain| gain.norm() >= 1e-6) {
        return Err(section.error("taps_re", "profile = \"taps\" needs a tap of at least 1e-6"));
    }
    if !delays_samples.is_empty() && delays_samples.len() != gains.len() {
        let problem = format!("has {} entries, and taps_re {}", delays_samples.len(), gains.len());
        return Err(section.error("delays_ns", problem));
    }
    let path = |(index, &gain): (usize, &Complex32)| Path {
        delay_samples: delays_samples.get(index).copied().unwrap_or(index as f64),
        power: gain.norm_sqr().into(),
        kind: PathKind::Given(gain),
    };
    Ok(gains.iter().enumerate().map(path).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(keys: &str) -> Result<Profile> {
        Profile::read(&mut Section::root(keys.parse().unwrap()), 1e8, 2.45e9)
    }

    fn rms_delay_ns(keys: &str) -> f64 {
        let paths = read(keys).unwrap().paths;
        let moment = |order| {
            paths.iter().map(|path| path.power * (10.0 * path.delay_samples).powi(order)).sum::<f64>()
        };
        assert!((moment(0) - 1.0).abs() < 1e-12);
        (moment(2) - moment(1).powi(2)).sqrt()
    }

    #[test]
    fn standard_profiles_have_their_published_delay_spreads() {
        for (name, rms_ns) in
            [("tux", 500.0), ("bran-e", 248.0), ("epa", 43.0), ("eva", 357.0), ("etu", 991.0)]
        {
            assert!((rms_delay_ns(&format!("profile = '{name}'")) - rms_ns).abs() < 0.6, "{name}");
        }
    }

    #[test]
    fn tdl_profiles_have_the_delay_spread_that_is_asked_for() {
        for letter in 'a'..='e' {
            let rms_ns = rms_delay_ns(&format!("profile = 'tdl-{letter}'\ndelay_spread_ns = 300"));
            // The rounded table of D is 0.6 % short.
            assert!((rms_ns / 300.0 - 1.0).abs() < 0.007, "{letter}");
        }
    }

    #[test]
    fn keys_that_do_not_fit_are_refused_by_name() {
        for (keys, culprit) in [
            ("taps_re = [1]", "taps_re"),
            ("profile = 'taps'", "taps_re"),
            ("profile = 'taps'\ntaps_re = [0, 0]", "taps_re"),
            ("profile = 'taps'\ntaps_re = [1, 0]\ntaps_im = [1]", "taps_im"),
            ("profile = 'taps'\ntaps_re = [1, 0]\ndelays_ns = [1]", "delays_ns"),
            ("profile = 'eva'\ndelay_spread_ns = 30", "delay_spread_ns"),
            ("profile = 'tdl-e'\ndelay_spread_ns = 1e6", "profile"),
            ("k_factor_db = 3", "k_factor_db"),
        ] {
            assert!(read(keys).unwrap_err().to_string().starts_with(culprit), "{keys}");
        }
    }
}
