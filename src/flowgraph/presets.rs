//! The files of `flowgraphs/`, built into the binary, and their twins with an LDPC code.

use std::sync::LazyLock;

macro_rules! presets {
    ($($name:literal,)+) => { &[$(($name, include_str!(concat!("../../flowgraphs/", $name, ".toml")))),+] };
}

const PRESETS: &[(&str, &str)] = presets! {
    "ofdma",
    "ofdma-paper",
    "idma",
    "idma-async",
    "idma-crowd",
    "idma-paper",
    "oqam",
    "oqam-paper",
    "oqam-async",
    "ofcdm",
    "ofcdm-paper",
};

/// A preset that is another's file with `link.code = "ldpc-1/2"`, so that the two stay alike.
struct LdpcTwin {
    name: &'static str,
    base: &'static str,
    /// From which 99 % of packets arrive under field conditions.
    needed_snr_db: f64,
}

const LDPC_TWINS: [LdpcTwin; 4] = [
    LdpcTwin { name: "ofdma-ldpc", base: "ofdma", needed_snr_db: 12.0 },
    LdpcTwin { name: "idma-ldpc", base: "idma", needed_snr_db: -4.0 },
    LdpcTwin { name: "oqam-ldpc", base: "oqam", needed_snr_db: 12.0 },
    LdpcTwin { name: "ofcdm-ldpc", base: "ofcdm", needed_snr_db: -3.0 },
];

impl LdpcTwin {
    fn text(&self, base_text: &str) -> String {
        let Self { base, needed_snr_db, .. } = self;
        let commented = |setting: &str, comment: &str| format!("{:<31} # {comment}\n", setting.trim_end());
        let rewrite = |line: &str| match line.split_once(" = ") {
            Some(("description", _)) => {
                format!("description = \"As {base}, with 5G's LDPC code: 2 to 3 dB better\"\n")
            }
            Some(("code", _)) => {
                commented("code = \"ldpc-1/2\"", "or ldpc-1/3, ldpc-2/3, ldpc-3/4, ldpc-5/6")
            }
            Some(("snr_db", _)) => {
                let setting = line.split_once('#').map_or(line, |(setting, _)| setting);
                commented(
                    setting,
                    &format!("of a user at nominal power; 99 % of packets need {needed_snr_db} dB"),
                )
            }
            _ => format!("{line}\n"),
        };
        base_text.lines().map(rewrite).collect()
    }
}

/// Names and texts, with each twin behind its base.
static ALL: LazyLock<Vec<(&str, String)>> = LazyLock::new(|| {
    let mut all = Vec::new();
    for &(name, text) in PRESETS {
        all.push((name, text.to_owned()));
        let twins = LDPC_TWINS.iter().filter(|twin| twin.base == name);
        all.extend(twins.map(|twin| (twin.name, twin.text(text))));
    }
    all
});

pub fn names() -> impl Iterator<Item = &'static str> {
    ALL.iter().map(|(name, _)| *name)
}

pub fn text(name: &str) -> Option<&'static str> {
    ALL.iter().find(|(known, _)| *known == name).map(|(_, text)| text.as_str())
}
