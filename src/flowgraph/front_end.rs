//! A flowgraph's front end, for a given source.

use super::Flowgraph;
use crate::dsp::Resampler;
use crate::settings::with_si_prefix;
use crate::waveform::front_end::{DefenceSettings, Defences, Ward};
use crate::waveform::{FrontEnd, Input, Knowledge};
use crate::{Error, Result};

impl Flowgraph {
    /// The front end for `input`, unless the waveform does not fit in it.
    pub(crate) fn front_end(&self, input: Input) -> Result<FrontEnd> {
        self.front_end_told(input, Knowledge::Nothing)
    }

    /// The same for a receiver that is told `known`. What it is told includes the steps in gain,
    /// so those stay in its samples.
    pub(crate) fn front_end_told(&self, input: Input, known: Knowledge) -> Result<FrontEnd> {
        self.check_fit(input)?;
        let undo_gain_steps = self.defences.undo_gain_steps && known < Knowledge::Channel;
        let defences = Defences::new(DefenceSettings { undo_gain_steps, ..self.defences }, self.ward());
        Ok(FrontEnd::new(input, self.sample_rate(), defences))
    }

    fn ward(&self) -> Ward {
        let layout = self.layout();
        Ward {
            own: self.waveform.own_signal(),
            frames_overlap: self.waveform.overlap_search().is_some(),
            sample_rate: self.sample_rate(),
            fft_size: layout.fft_size,
            bandwidth: layout.bandwidth,
            user_bandwidth: layout.user_power,
        }
    }

    fn check_fit(&self, input: Input) -> Result<()> {
        let rate = |value| with_si_prefix(value, "S/s");
        let bandwidth_hz = self.layout().bandwidth * self.sample_rate();
        if input.sample_rate < bandwidth_hz {
            let own = rate(self.sample_rate());
            let wide = with_si_prefix(bandwidth_hz, "Hz");
            let source = rate(input.sample_rate);
            let advice = format!("use --set sample_rate={} at both ends", input.sample_rate);
            return Err(Error::setting(
                "sample_rate",
                format!("{own} takes {wide}, too wide for a source at {source}; {advice}"),
            ));
        }
        if input.sample_rate > Resampler::MAX_RATIO * self.sample_rate() {
            let own = rate(self.sample_rate());
            let source = rate(input.sample_rate);
            let limit = Resampler::MAX_RATIO;
            return Err(Error::setting(
                "sample_rate",
                format!("{own} is over {limit} times below the source's {source}"),
            ));
        }
        if input.offset_hz.abs() > input.sample_rate / 2.0 {
            let offset = with_si_prefix(input.offset_hz, "Hz");
            let source = rate(input.sample_rate);
            return Err(Error::setting(
                "--offset",
                format!("{offset} from the centre lies outside a source at {source}"),
            ));
        }
        Ok(())
    }
}
