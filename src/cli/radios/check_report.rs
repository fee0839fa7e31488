//! What `tutti radios --check` found, as text for a bug report or as JSON.

use crate::radio::{Check, Spur, Timestamps};
use crate::report::json::rounded;
use crate::settings::with_si_prefix;
use serde_json::{Map, Value, json};
use std::env::consts::{ARCH, OS};
use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

/// A busy computer times a few seconds of arrivals this well.
const RATE_TOLERANCE: f64 = 0.02;
/// Above this share, clipping starts to cost packets.
const MOST_CLIPPED_SHARE: f64 = 1e-3;

pub struct RadioCheck<'a>(pub &'a Check);

impl RadioCheck<'_> {
    /// What would harm a link, each with its remedy.
    fn problems(&self) -> Vec<&'static str> {
        let Check { counters, levels, delivered_rate, tuning, .. } = self.0;
        let share = delivered_rate.map_or(1.0, |rate| rate / tuning.sample_rate);
        let losses =
            [&counters.overflows, &counters.timestamp_jumps, &counters.stale_transfers, &counters.drops];
        let findings = [
            (
                share < 1.0 - RATE_TOLERANCE || losses.iter().any(|count| count.load(Relaxed) > 0),
                "samples are lost; lower --rate, or give the radio a USB controller of its own",
            ),
            (share > 1.0 + RATE_TOLERANCE, "samples come faster than the rate that the driver states"),
            (
                levels.as_ref().is_some_and(|levels| levels.clipped_share > MOST_CLIPPED_SHARE),
                "the converter clips; lower --gain",
            ),
            (
                levels.as_ref().is_some_and(|levels| !levels.power_dbfs.is_finite()),
                "the samples are constant; raise --gain",
            ),
        ];
        findings.into_iter().filter_map(|(is_found, problem)| is_found.then_some(problem)).collect()
    }

    pub fn to_json(&self) -> Value {
        let Check { software, tuning, counters, samples, delivered_rate, levels, spurs, failure } = self.0;
        let spur = |spur: &Spur| {
            json!({
                "offset_hz": spur.offset_hz.round(),
                "power_dbfs": rounded(spur.power_dbfs),
                "above_floor_db": rounded(spur.above_floor_db),
            })
        };
        let details: Map<_, _> =
            software.details.iter().map(|(key, value)| (key.to_owned(), value.into())).collect();
        json!({
            "type": "radio_check",
            "tutti_version": env!("CARGO_PKG_VERSION"),
            "system": format!("{OS} {ARCH}"),
            "soapysdr_version": software.library_version,
            "driver": software.driver,
            "driver_version": software.driver_version,
            "details": details,
            "tuning": tuning,
            "samples": samples,
            "delivered_rate": delivered_rate.map(f64::round),
            "losses": counters.to_json(),
            "power_dbfs": levels.as_ref().map(|levels| rounded(levels.power_dbfs)),
            "dc_dbfs": levels.as_ref().map(|levels| rounded(levels.dc_dbfs)),
            "clipped_share": levels.as_ref().map(|levels| levels.clipped_share),
            "spurs": spurs.as_ref().map(|spurs| spurs.iter().map(spur).collect::<Vec<_>>()),
            "problems": self.problems(),
            "failure": failure.as_ref().map(ToString::to_string),
        })
    }

    fn rows(&self) -> Vec<(&'static str, String)> {
        let Check { software, tuning, counters, samples, delivered_rate, levels, spurs, failure } = self.0;
        let version = software.driver_version.as_deref().unwrap_or("of unknown version");
        let mut rows = vec![
            ("tutti", format!("{} on {OS} {ARCH}", env!("CARGO_PKG_VERSION"))),
            ("driver", format!("{} {version}, in SoapySDR {}", software.driver, software.library_version)),
        ];
        if software.details.iter().next().is_some() {
            rows.push(("device", software.details.to_string()));
        }
        rows.push(("tuning", tuning.to_string()));
        let pace = delivered_rate.map_or(String::new(), |rate| {
            format!(
                " at {:.3} MS/s, {:.1} % of the rate that was set",
                rate / 1e6,
                100.0 * rate / tuning.sample_rate
            )
        });
        rows.push(("delivered", format!("{samples} samples{pace}")));
        rows.push(("losses", counters.to_string()));
        let timestamps = match counters.timestamps() {
            Timestamps::Absent => "none",
            Timestamps::Untrusted => {
                "not trusted: they have not agreed with the sample count, and are ignored"
            }
            Timestamps::Trusted => "trusted: they agree with the sample count",
        };
        rows.push(("timestamps", timestamps.into()));
        if let Some(levels) = levels {
            rows.push(("level", format!("{:.1} dBFS", levels.power_dbfs)));
            rows.push(("DC", format!("{:.1} dBFS", levels.dc_dbfs)));
            rows.push(("clipping", format!("{:.3} % of the samples", 100.0 * levels.clipped_share)));
        }
        match spurs.as_deref() {
            None => rows.push(("spurs", "unknown: too few samples in a row".into())),
            Some([]) => rows.push(("spurs", "none".into())),
            Some(spurs) => rows.extend(spurs.iter().map(|spur| ("spur", describe(spur)))),
        }
        let problems = self.problems();
        if problems.is_empty() && failure.is_none() {
            rows.push(("problems", "none found".into()));
        }
        rows.extend(problems.into_iter().map(|problem| ("problem", problem.into())));
        rows.extend(failure.iter().map(|cause| ("failure", cause.to_string())));
        rows
    }
}

fn describe(spur: &Spur) -> String {
    let offset = with_si_prefix((spur.offset_hz / 100.0).round() * 100.0, "Hz");
    format!(
        "{offset} from the centre: {:.1} dBFS, {:.0} dB above the floor",
        spur.power_dbfs, spur.above_floor_db
    )
}

impl fmt::Display for RadioCheck<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A device's own words may hold anything.
        let line =
            |(name, text): (&str, String)| format!("{name:<11} {}", text.replace(char::is_control, " "));
        formatter.write_str(&self.rows().into_iter().map(line).collect::<Vec<_>>().join("\n"))
    }
}
