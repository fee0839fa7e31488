//! `--signal-freq` in a recording whose centre moves.

use crate::Result;
use crate::dsp::{Tone, ZERO};
use crate::recording::Retune;
use crate::settings::with_si_prefix;
use crate::stream::{Chunk, SampleSource};
use crate::waveform::Input;
use std::collections::VecDeque;

/// A source with each later capture shifted so that the signal stays where it was in the first.
pub struct Steadied {
    source: Box<dyn SampleSource>,
    input: Input,
    retunes: VecDeque<Retune>,
    position: u64,
    /// None while the signal lies outside the recording, so that nothing else passes for it.
    shift: Option<Tone>,
}

impl Steadied {
    pub fn new(source: Box<dyn SampleSource>, input: Input, retunes: &[Retune]) -> Self {
        let outside = || retunes.iter().filter(|retune| !holds_signal(input, retune));
        if let Some(first) = outside().next() {
            tracing::warn!(
                "the signal lies outside the recording after {} of its {} retunes, first from sample {}",
                outside().count(),
                retunes.len(),
                first.sample
            );
        }
        Self {
            source,
            input,
            retunes: retunes.iter().copied().collect(),
            position: 0,
            shift: Some(Tone::new(0.0, 0.0)),
        }
    }
}

fn holds_signal(input: Input, retune: &Retune) -> bool {
    (input.offset_hz - retune.shift_hz).abs() <= input.sample_rate / 2.0
}

/// For a run that keeps its distance from the centre, wherever that moves.
pub fn warn_of(retunes: &[Retune], centre_hz: f64) {
    let Some(first) = retunes.first() else { return };
    tracing::warn!(
        "the recording is retuned to {} at sample {} (retunes in all: {}); --signal-freq follows a signal that stays",
        with_si_prefix(centre_hz + first.shift_hz, "Hz"),
        first.sample,
        retunes.len()
    );
}

impl SampleSource for Steadied {
    fn sample_rate(&self) -> f64 {
        self.source.sample_rate()
    }

    /// A retune is a gap, so no chunk lies across one.
    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        let more = self.source.read(chunk)?;
        while let Some(retune) = self.retunes.pop_front_if(|retune| retune.sample <= self.position) {
            let cycles = retune.shift_hz / self.input.sample_rate;
            let tone = Tone::new(0.0, if self.input.swapped { -cycles } else { cycles });
            self.shift = holds_signal(self.input, &retune).then_some(tone);
        }
        match &mut self.shift {
            Some(shift) => {
                shift.rotate(&mut chunk.samples);
                *shift = shift.skip(chunk.samples.len());
                shift.start_turns %= 1.0;
            }
            None => chunk.samples.fill(ZERO),
        }
        self.position += chunk.samples.len() as u64;
        Ok(more)
    }

    fn close(&mut self) -> Result<()> {
        self.source.close()
    }
}
