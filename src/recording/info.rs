//! The format, rate and frequency of a recording, and where each came from.

use super::layout::{Layout, Retune};
use super::names::{self, NameHints};
use super::{Format, MAX_HZ, Parsed, ReadOptions};
use crate::settings::with_si_prefix;
use std::fmt;
use std::path::Path;

/// Where a fact about a recording came from, most trusted first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Flag,
    /// SigMF metadata, or the file's own header.
    Metadata,
    FileName,
    Assumed,
}

/// What is known about an open recording.
#[derive(Clone, Debug, PartialEq)]
pub struct Info {
    /// `SigMF`, `WAV`, `raw` and so on.
    pub container: &'static str,
    pub format: Format,
    pub format_origin: Origin,
    pub sample_rate: f64,
    pub sample_rate_origin: Origin,
    /// The centre frequency at the first sample.
    pub frequency_hz: Option<f64>,
    pub frequency_origin: Option<Origin>,
    /// How many samples will be delivered; unknown for a pipe.
    pub total_samples: Option<u64>,
    /// How the file is cut short, if it is. The reader has logged this as a warning.
    pub damage: Option<String>,
    pub retunes: Vec<Retune>,
    /// The settings of the link, as JSON that nobody has checked.
    pub link: Option<String>,
}

impl Info {
    /// Takes each fact from the flags, else the layout, else the file's name.
    pub(super) fn resolve(path: &Path, layout: &Layout, options: &ReadOptions, pipe: bool) -> Parsed<Self> {
        let NameHints { format, sample_rate, frequency_hz } = names::hints(path);
        let (format, format_origin) = most_trusted(options.format, layout.format, format)
            .or(pipe.then_some((Format::CF32, Origin::Assumed)))
            .ok_or(
                "the name does not tell the sample format; give --format cf32 (GNU Radio), cs16 (UHD), cs8 \
                 (HackRF) or cu8 (RTL-SDR)",
            )?;
        let (sample_rate, sample_rate_origin) =
            most_trusted(options.sample_rate, layout.sample_rate, sample_rate)
                .unwrap_or((options.fallback_sample_rate, Origin::Assumed));
        if !(sample_rate > 0.0 && sample_rate <= MAX_HZ) {
            return Err(match sample_rate_origin {
                Origin::Assumed => "nothing tells the sample rate; give --rate".into(),
                origin => format!(
                    "the sample rate {sample_rate:e} ({origin}) must be above 0 and at most {MAX_HZ:e}; give \
                     the true one with --rate"
                ),
            });
        }
        let frequency = most_trusted(options.frequency_hz, layout.frequency_hz, frequency_hz);
        if let Some((hz, origin)) = frequency.filter(|(hz, _)| !(-MAX_HZ..=MAX_HZ).contains(hz)) {
            return Err(format!(
                "the frequency {hz:e} ({origin}) must be within ±{MAX_HZ:e}; give the true one with --freq"
            ));
        }
        let (frequency_hz, frequency_origin) = frequency.unzip();
        let mut info = Self {
            container: layout.container,
            format,
            format_origin,
            sample_rate,
            sample_rate_origin,
            frequency_hz,
            frequency_origin,
            total_samples: None,
            damage: layout.damage.clone(),
            retunes: layout.retunes.clone(),
            link: layout.link.clone(),
        };
        if !pipe {
            info.count_samples(layout)?;
        }
        Ok(info)
    }

    fn count_samples(&mut self, layout: &Layout) -> Parsed<()> {
        let step_bytes = (self.format.sample_bytes() * layout.channels) as u64;
        let lengths = || layout.segments.iter().map(|segment| segment.byte_count());
        let total = lengths().map(|bytes| bytes / step_bytes).sum();
        let spare_bytes = lengths().map(|bytes| bytes % step_bytes).sum();
        if total == 0 {
            return Err(no_sample(spare_bytes, self.format));
        }
        if spare_bytes > 0 {
            self.damage.get_or_insert_with(|| cut_sample(spare_bytes, self.format));
        }
        self.total_samples = Some(total);
        Ok(())
    }
}

/// The complaint about input that ends after `bytes`, before its first sample does.
pub(super) fn no_sample(bytes: u64, format: Format) -> String {
    match bytes {
        0 => "is empty: it holds no samples".into(),
        _ => format!("is truncated: it holds less than one {format} sample"),
    }
}

/// The complaint about input that ends `bytes` into a sample.
pub(super) fn cut_sample(bytes: u64, format: Format) -> String {
    format!("is truncated, or not {format}: the last sample is cut off after byte {bytes}")
}

fn most_trusted<T>(flag: Option<T>, metadata: Option<T>, name: Option<T>) -> Option<(T, Origin)> {
    [(flag, Origin::Flag), (metadata, Origin::Metadata), (name, Origin::FileName)]
        .into_iter()
        .find_map(|(value, origin)| Some((value?, origin)))
}

impl fmt::Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::Flag => "flag",
            Self::Metadata => "metadata",
            Self::FileName => "file name",
            Self::Assumed => "assumed",
        })
    }
}

impl fmt::Display for Info {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}, {} ({})", self.container, self.format, self.format_origin)?;
        write!(out, ", {} ({})", with_si_prefix(self.sample_rate, "S/s"), self.sample_rate_origin)?;
        if let Some((hz, origin)) = self.frequency_hz.zip(self.frequency_origin) {
            write!(out, ", centre {} ({origin})", with_si_prefix(hz, "Hz"))?;
        }
        match self.total_samples {
            Some(total) => write!(out, ", {total} samples, {:.3} s", total as f64 / self.sample_rate),
            None => Ok(()),
        }
    }
}
