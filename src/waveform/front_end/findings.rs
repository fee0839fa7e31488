//! What the defences have found in a stream so far.

/// The strongest are kept.
const MAX_TONES: usize = 16;
/// A tone this far below one at the opposite frequency is that one's image in the receiver.
const IMAGE_DB: f64 = 15.0;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Findings {
    /// In rising frequency.
    pub tones: Vec<FoundTone>,
    /// Impulses and wideband bursts, which were blanked.
    pub blanked: Episodes,
    /// Narrowband bursts, such as a hopper's, which were filtered out.
    pub filtered: Episodes,
    pub gain_steps: u64,
    /// The mean size of those steps, up or down.
    pub gain_step_db: f64,
    /// How many were examined, at the link's rate.
    pub samples: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FoundTone {
    /// From the link's centre.
    pub frequency_hz: f64,
    /// Over all that was left once tones were removed, noise included, while it lasted.
    pub level_db: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Episodes {
    pub count: u64,
    pub samples: u64,
}

impl Findings {
    /// The share of the time that `episodes` took.
    pub fn share(&self, episodes: Episodes) -> f64 {
        episodes.samples as f64 / self.samples.max(1) as f64
    }

    /// Adds `tone`, in place of any within `resolution_hz` of it.
    pub(super) fn note_tone(&mut self, tone: FoundTone, resolution_hz: f64) {
        self.tones.retain(|known| (known.frequency_hz - tone.frequency_hz).abs() > resolution_hz);
        self.tones.push(tone);
        let all = self.tones.clone();
        let is_image = |tone: &FoundTone, of: &FoundTone| {
            (tone.frequency_hz + of.frequency_hz).abs() < resolution_hz
                && tone.level_db < of.level_db - IMAGE_DB
        };
        self.tones.retain(|tone| !all.iter().any(|other| is_image(tone, other)));
        self.tones.sort_by(|a, b| b.level_db.total_cmp(&a.level_db));
        self.tones.truncate(MAX_TONES);
        self.tones.sort_by(|a, b| a.frequency_hz.total_cmp(&b.frequency_hz));
    }

    pub(super) fn note_gain_step(&mut self, step_db: f64) {
        self.gain_steps += 1;
        self.gain_step_db += (step_db.abs() - self.gain_step_db) / self.gain_steps as f64;
    }
}

impl Episodes {
    pub(super) fn note(&mut self, samples: usize) {
        self.count += 1;
        self.samples += samples as u64;
    }
}
