//! Radios as sources and sinks.

use super::{SinkBlock, SourceBlock};
use crate::radio::{Gain, Profile, Radio, Request};
use crate::{Error, Result};

/// Which radio to open, and how to tune it. Opening fails in a build without the feature `soapy`.
///
/// ```no_run
/// use tutti::blocks::{RadioSettings, SinkBlock, SourceBlock};
///
/// let usrp = RadioSettings::new("usrp", 2.45e9, 10e6)?;
/// let sink = SinkBlock::radio(&usrp.clone().with_gain("min")?)?;
/// let source = SourceBlock::radio(&usrp.with_antenna("RX2"))?;
/// println!("the radio runs at {} samples a second", source.sample_rate());
/// # Ok::<(), tutti::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct RadioSettings {
    profile: Profile,
    request: Request,
}

impl RadioSettings {
    /// `radio` is what `--radio` takes: a profile's name or file, or SoapySDR arguments. The radio
    /// gets its lowest rate that holds a signal of `sample_rate`.
    pub fn new(radio: &str, frequency_hz: f64, sample_rate: f64) -> Result<Self> {
        let request = Request {
            frequency_hz: positive("frequency_hz", frequency_hz)?,
            lo_offset_hz: 0.0,
            signal_rate: positive("sample_rate", sample_rate)?,
            gain: None,
            antenna: None,
            bandwidth_hz: None,
        };
        Ok(Self { profile: Profile::resolve(radio)?, request })
    }

    /// `gain` is what `--gain` takes, such as `min`, `min+10` or `LNA=16,VGA=10`.
    pub fn with_gain(mut self, gain: &str) -> Result<Self> {
        self.request.gain = Some(gain.parse::<Gain>().map_err(|problem| Error::setting("gain", problem))?);
        Ok(self)
    }

    /// Chooses the radio's connector.
    pub fn with_antenna(mut self, name: &str) -> Self {
        self.request.antenna = Some(name.to_owned());
        self
    }

    /// Sets the width of the analogue filter, which is otherwise the signal's.
    pub fn with_bandwidth(mut self, bandwidth_hz: f64) -> Result<Self> {
        self.request.bandwidth_hz = Some(positive("bandwidth_hz", bandwidth_hz)?);
        Ok(self)
    }
}

fn positive(name: &str, value: f64) -> Result<f64> {
    let is_usable = value > 0.0 && value.is_finite();
    is_usable.then_some(value).ok_or_else(|| Error::setting(name, format!("{value} is not a number above 0")))
}

impl SourceBlock {
    /// Receives until the flowgraph is stopped, and marks each loss as a gap. The samples come at
    /// the radio's rate, [`Self::sample_rate`], which may be above the one that was asked for.
    pub fn radio(settings: &RadioSettings) -> Result<Self> {
        let (source, tuning) = Radio::open(settings.profile.clone())?.source(&settings.request)?;
        tracing::info!("{tuning}");
        Ok(Self::new(Box::new(source)))
    }
}

impl SinkBlock {
    /// Sends its input as one burst, resampled to the radio's rate. The settings must hold a gain.
    pub fn radio(settings: &RadioSettings) -> Result<Self> {
        if settings.request.gain.is_none() {
            return Err(Error::setting("gain", Gain::NEVER_ASSUMED));
        }
        let (sink, tuning) = Radio::open(settings.profile.clone())?.sink(&settings.request, None)?;
        tracing::info!("{tuning}");
        Ok(Self::new(Box::new(sink)))
    }
}
