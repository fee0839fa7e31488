//! An open radio or recording, and what is known of it.

use crate::diagnosis::{Reading, Supply};
use crate::recording::{Info, RawBytes, ReadOptions, Reader};
use crate::settings::with_si_prefix;
use crate::stream::SampleSource;
use crate::waveform::Input;
use crate::{Error, Flowgraph, Result};
use std::path::{Path, PathBuf};
use tracing::subscriber::NoSubscriber;

/// Where the user says that the signal lies in the input.
#[derive(Clone, Copy)]
pub struct Placement {
    /// From the centre.
    pub offset_hz: f64,
    /// The signal's own frequency, in place of the offset.
    pub signal_hz: Option<f64>,
    pub swapped: bool,
}

pub struct Opened {
    pub(super) samples: Box<dyn SampleSource>,
    pub(super) placement: Placement,
    pub(super) supply: Supply,
    pub(super) centre_hz: Option<f64>,
    pub(super) description: String,
    pub(super) recording: Option<Recording>,
}

pub(super) struct Recording {
    pub path: PathBuf,
    pub info: Info,
    options: ReadOptions,
    raw_bytes: Option<RawBytes>,
}

impl Opened {
    /// A radio that is tuned to `centre_hz`.
    pub fn radio(
        samples: Box<dyn SampleSource>,
        centre_hz: f64,
        placement: Placement,
        description: String,
    ) -> Self {
        let supply =
            Supply::Radio { signal_hz: placement.signal_hz.unwrap_or(centre_hz + placement.offset_hz) };
        Self { samples, placement, supply, centre_hz: Some(centre_hz), description, recording: None }
    }

    /// A file or a pipe.
    pub fn recording(path: &Path, options: ReadOptions, placement: Placement) -> Result<Self> {
        let reader = Reader::open(path, &options)?;
        let info = reader.info().clone();
        let raw_bytes = reader.raw_bytes();
        let offset_hz = placement.signal_hz.map_or(Ok(placement.offset_hz), |hz| offset_of(hz, &info))?;
        Ok(Self {
            samples: Box::new(reader),
            placement: Placement { offset_hz, ..placement },
            supply: if info.total_samples.is_some() { Supply::File } else { Supply::Pipe },
            centre_hz: info.frequency_hz,
            description: format!("{}: {info}", path.display()),
            recording: Some(Recording { path: path.to_owned(), info, options, raw_bytes }),
        })
    }

    /// None for a pipe or a radio.
    pub fn total_samples(&self) -> Option<u64> {
        self.recording.as_ref()?.info.total_samples
    }

    /// As the flags and the source describe it.
    pub(super) fn reading(&self, flowgraph: Flowgraph, receiver: &str) -> Reading {
        let Placement { offset_hz, swapped, .. } = self.placement;
        let input = Input { offset_hz, swapped, ..Input::centred(self.samples.sample_rate()) };
        let mut reading = Reading::new(flowgraph, receiver, input);
        if let Some(Recording { info, raw_bytes, .. }) = &self.recording {
            reading.rate_origin = info.sample_rate_origin;
            reading.format = Some(info.format);
            reading.raw_bytes = raw_bytes.clone();
        }
        reading
    }
}

impl Recording {
    /// A second reader of the same file. The first has already warned of any damage.
    pub fn open_again(&self) -> Result<Reader> {
        tracing::subscriber::with_default(NoSubscriber::new(), || Reader::open(&self.path, &self.options))
    }
}

/// How far `signal_hz` lies from the recording's centre.
fn offset_of(signal_hz: f64, info: &Info) -> Result<f64> {
    let problem = match info.frequency_hz {
        Some(centre_hz) if (signal_hz - centre_hz).abs() <= info.sample_rate / 2.0 => {
            return Ok(signal_hz - centre_hz);
        }
        Some(centre_hz) => {
            let [low, high] =
                [-0.5, 0.5].map(|side| with_si_prefix(centre_hz + side * info.sample_rate, "Hz"));
            format!(
                "{} lies outside the recording, which spans {low} to {high}",
                with_si_prefix(signal_hz, "Hz")
            )
        }
        None => "nothing tells the recording's centre; give that with --freq, or use --offset".into(),
    };
    Err(Error::setting("--signal-freq", problem))
}
