//! Power-delay profiles.

use crate::Result;
use crate::dsp::from_db;
use crate::settings::{Section, choices};

const MAX_PATHS: usize = 256;
/// The longest profile, in samples.
const MAX_SPREAD_SAMPLES: f64 = 4096.0;

choices! {
    enum Name {
        Flat = "flat",
        Equal = "equal",
        Tux = "tux",
        BranE = "bran-e",
        Epa = "epa",
        Eva = "eva",
        Etu = "etu",
        Custom = "custom",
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
    }
}

// Delay in nanoseconds and power in decibels.
#[rustfmt::skip]
const TUX: &[(f64, f64)] = &[
    (0., -5.7), (217., -7.6), (512., -10.1), (514., -10.2), (517., -10.2), (674., -11.5), (882., -13.4),
    (1230., -16.3), (1287., -16.9), (1311., -17.1), (1349., -17.4), (1533., -19.0), (1535., -19.0),
    (1622., -19.8), (1818., -21.5), (1836., -21.6), (1884., -22.1), (1943., -22.6), (2048., -23.5), (2140., -24.3),
];
#[rustfmt::skip]
const BRAN_E: &[(f64, f64)] = &[
    (0., -4.9), (10., -5.1), (20., -5.2), (40., -0.8), (70., -1.3), (100., -1.9), (140., -0.3), (190., -1.2),
    (240., -2.1), (320., 0.0), (430., -1.9), (560., -2.8), (710., -5.4), (880., -7.3), (1070., -10.6),
    (1280., -13.4), (1510., -17.4), (1760., -20.9),
];
const EPA: &[(f64, f64)] =
    &[(0., 0.), (30., -1.), (70., -2.), (90., -3.), (110., -8.), (190., -17.2), (410., -20.8)];
#[rustfmt::skip]
const EVA: &[(f64, f64)] = &[
    (0., 0.), (30., -1.5), (150., -1.4), (310., -3.6), (370., -0.6), (710., -9.1), (1090., -7.), (1730., -12.),
    (2510., -16.9),
];
#[rustfmt::skip]
const ETU: &[(f64, f64)] = &[
    (0., -1.), (50., -1.), (120., -1.), (200., 0.), (230., 0.), (500., 0.), (1600., -3.), (2300., -5.), (5000., -7.),
];

#[derive(Clone, Copy, Debug)]
pub struct Path {
    pub delay_samples: f64,
    /// The path's share of the mean power.
    pub power: f64,
}

/// Reads `profile` and the keys that go with it.
pub fn read_paths(section: &mut Section, sample_rate: f64) -> Result<Vec<Path>> {
    let name = section.choice("profile", Name::Flat)?;
    let taps = section.count("taps", 1..=MAX_PATHS, 16)?;
    let delays_ns = section.numbers("delays_ns", 0.0..=1e9, MAX_PATHS)?;
    let powers_db = section.numbers("powers_db", -100.0..=100.0, MAX_PATHS)?;
    let in_samples =
        |table: &[(f64, f64)]| table.iter().map(|&(ns, db)| (ns * sample_rate / 1e9, db)).collect();
    if name != Name::Custom && !delays_ns.is_empty() {
        return Err(section.error("delays_ns", "has no effect unless profile = \"custom\""));
    }
    if delays_ns.len() != powers_db.len() || (name == Name::Custom && delays_ns.is_empty()) {
        let (delays, powers) = (delays_ns.len(), powers_db.len());
        let problem =
            format!("a custom profile has one power for each of delays_ns, not {powers} for {delays}");
        return Err(section.error("powers_db", problem));
    }
    let table: Vec<(f64, f64)> = match name {
        Name::Flat => vec![(0.0, 0.0)],
        Name::Equal => (0..taps).map(|tap| (tap as f64, 0.0)).collect(),
        Name::Tux => in_samples(TUX),
        Name::BranE => in_samples(BRAN_E),
        Name::Epa => in_samples(EPA),
        Name::Eva => in_samples(EVA),
        Name::Etu => in_samples(ETU),
        Name::Custom => in_samples(&delays_ns.into_iter().zip(powers_db).collect::<Vec<_>>()),
    };
    if let Some((delay, _)) = table.iter().find(|(delay, _)| *delay > MAX_SPREAD_SAMPLES) {
        let problem = format!("has a path {delay:.0} samples late; the limit is {MAX_SPREAD_SAMPLES}");
        return Err(section.error("profile", problem));
    }
    let total: f64 = table.iter().map(|&(_, db)| from_db(db)).sum();
    Ok(table
        .into_iter()
        .map(|(delay_samples, db)| Path { delay_samples, power: from_db(db) / total })
        .collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn standard_profiles_have_their_published_delay_spreads() {
        for (name, rms_ns) in
            [("tux", 500.0), ("bran-e", 248.0), ("epa", 43.0), ("eva", 357.0), ("etu", 991.0)]
        {
            let mut section = Section::root(format!("profile = '{name}'").parse().unwrap());
            let paths = read_paths(&mut section, 1e8).unwrap();
            let moment = |order| {
                paths.iter().map(|path| path.power * (10.0 * path.delay_samples).powi(order)).sum::<f64>()
            };
            assert!((moment(0) - 1.0).abs() < 1e-12);
            assert!(((moment(2) - moment(1).powi(2)).sqrt() - rms_ns).abs() < 0.6, "{name}");
        }
    }
}
