//! One entry of `captures`, and what its difference from the one before means.

use super::LOST_SAMPLES;
use super::object::Object;
use crate::recording::Parsed;
use crate::stream::Gap;

/// Times often come from the host's clock, so a smaller step in them proves no loss.
const TIME_SLACK_SECONDS: f64 = 1.0;
/// Global keys that some recorders repeat, or change, in each capture.
pub const REPEATED_KEYS: [&str; 3] = ["core:sample_rate", "core:datatype", "core:num_channels"];

#[derive(Default)]
pub struct Capture {
    /// Counted from the first sample of the file.
    pub start: u64,
    pub header_bytes: u64,
    pub frequency_hz: Option<f64>,
    /// The samples that the radio made before this capture and that the file lacks.
    pub index_lead: Option<i128>,
    pub marked_gap: Option<Gap>,
    seconds: Option<f64>,
}

impl Capture {
    pub fn parse(fields: &Object) -> Parsed<Self> {
        let start = fields.count("core:sample_start")?.unwrap_or(0);
        let lost_samples = fields.count(LOST_SAMPLES)?;
        Ok(Self {
            start,
            header_bytes: fields.count("core:header_bytes")?.unwrap_or(0),
            frequency_hz: fields.number("core:frequency")?,
            index_lead: fields.count("core:global_index")?.map(|index| i128::from(index) - i128::from(start)),
            marked_gap: fields.raw(LOST_SAMPLES).map(|_| Gap { lost_samples }),
            seconds: fields.text("core:datetime").ok().flatten().and_then(|time| seconds(&time)),
        })
    }

    /// Whether it is stamped later than the samples since `earlier` account for.
    pub fn follows_a_pause(&self, earlier: &Self, sample_rate: Option<f64>) -> bool {
        let Some(((now, then), rate)) = self.seconds.zip(earlier.seconds).zip(sample_rate) else {
            return false;
        };
        now - then - (self.start - earlier.start) as f64 / rate > TIME_SLACK_SECONDS
    }
}

/// `2024-01-31T12:00:00.5Z` as seconds from a fixed day.
fn seconds(time: &str) -> Option<f64> {
    let parts = time.trim_end_matches('Z').split(['-', 'T', ' ', ':', '+']).take(6);
    let numbers: Vec<f64> = parts.map(str::parse).collect::<Result<_, _>>().ok()?;
    let [year, month, day, hour, minute, second] = numbers[..] else { return None };
    // With the year starting in March, the leap day comes last and the months repeat every five.
    let year = if month < 3.0 { year - 1.0 } else { year };
    let days_before_month = ((153.0 * ((month + 9.0) % 12.0) + 2.0) / 5.0).floor();
    let leap_days = (year / 4.0).floor() - (year / 100.0).floor() + (year / 400.0).floor();
    let days = 365.0 * year + leap_days + days_before_month + day;
    Some(((days * 24.0 + hour) * 60.0 + minute) * 60.0 + second)
}
