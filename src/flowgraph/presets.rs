//! The files of `flowgraphs/`, built into the binary.

macro_rules! presets {
    ($($name:literal,)+) => { &[$(($name, include_str!(concat!("../../flowgraphs/", $name, ".toml")))),+] };
}

const PRESETS: &[(&str, &str)] = presets! {
    "ofdma",
    "ofdma-paper",
    "idma",
    "idma-crowd",
    "idma-paper",
    "oqam",
    "oqam-paper",
    "oqam-async",
    "ofcdm",
    "ofcdm-paper",
};

pub fn names() -> impl Iterator<Item = &'static str> {
    PRESETS.iter().map(|(name, _)| *name)
}

pub fn text(name: &str) -> Option<&'static str> {
    PRESETS.iter().find(|(known, _)| *known == name).map(|(_, text)| *text)
}
