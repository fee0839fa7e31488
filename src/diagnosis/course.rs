//! When a link that worked turned bad.
//!
//! The balance of intact over missing packets rises while a link works. Its deepest fall from a peak
//! is the run's worst stretch (Page's cumulative sum), which takes no memory however long the run is.

/// A stretch counts once the balance has moved by this many packets for each user.
const TELLING_PACKETS: u64 = 6;
/// A silence counts once it is this many times as long as any earlier one.
const TELLING_SILENCES: u64 = 4;

/// Of values that are numbers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mean {
    sum: f64,
    count: u64,
}

impl Mean {
    pub fn add(&mut self, value: Option<f64>) {
        if let Some(value) = value.filter(|value| value.is_finite()) {
            self.sum += value;
            self.count += 1;
        }
    }

    pub fn get(self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / self.count as f64)
    }

    fn without(self, part: Self) -> Self {
        Self { sum: self.sum - part.sum, count: self.count - part.count }
    }
}

/// What has been counted, over all users, in some part of a run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// At the link's rate.
    pub samples: u64,
    pub detections: u64,
    pub intact: u64,
    pub damaged: u64,
    pub missing: u64,
    pub intact_snr_db: Mean,
    /// Of damaged packets in frames that no gap touches.
    pub damaged_snr_db: Mean,
}

impl Totals {
    fn balance(&self) -> i64 {
        self.intact as i64 - self.missing as i64
    }

    /// A packet that comes late is missing no more, so that count can fall.
    pub(super) fn without(&self, part: &Self) -> Self {
        Self {
            samples: self.samples.saturating_sub(part.samples),
            detections: self.detections - part.detections,
            intact: self.intact - part.intact,
            damaged: self.damaged - part.damaged,
            missing: self.missing.saturating_sub(part.missing),
            intact_snr_db: self.intact_snr_db.without(part.intact_snr_db),
            damaged_snr_db: self.damaged_snr_db.without(part.damaged_snr_db),
        }
    }
}

/// The run's totals at both ends of a stretch.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Stretch {
    pub from: Totals,
    pub to: Totals,
}

impl Stretch {
    fn fall(&self) -> i64 {
        self.from.balance() - self.to.balance()
    }

    fn is_telling(&self, users: u64) -> bool {
        self.fall() >= telling_packets(users)
    }
}

fn telling_packets(users: u64) -> i64 {
    (TELLING_PACKETS * users.max(1)) as i64
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Course {
    now: Totals,
    /// From the latest peak of the balance to its lowest point since.
    latest: Stretch,
    worst: Stretch,
    /// Where the first frame with an intact packet starts, and where the latest ends.
    alive_samples: Option<(u64, u64)>,
    longest_silence_samples: u64,
}

impl Course {
    /// Takes the `totals` after a frame that began at `start_sample`. `users` have been heard.
    pub fn add(&mut self, start_sample: u64, totals: Totals, users: u64) {
        if totals.intact > self.now.intact {
            let (first, latest) = self.alive_samples.unwrap_or((start_sample, start_sample));
            self.longest_silence_samples =
                self.longest_silence_samples.max(start_sample.saturating_sub(latest));
            self.alive_samples = Some((first, totals.samples));
        }
        // Packets that this frame shows to be missing were lost before it.
        let missing = totals.missing.saturating_sub(totals.damaged - self.now.damaged);
        if missing > self.now.missing {
            self.step(Totals { samples: start_sample, missing, ..self.now }, users);
        }
        self.step(totals, users);
    }

    fn step(&mut self, totals: Totals, users: u64) {
        let Stretch { from: peak, to: trough } = self.latest;
        let has_recovered = totals.balance() - trough.balance() >= telling_packets(users);
        if totals.balance() > peak.balance() || has_recovered {
            self.latest = Stretch { from: totals, to: totals };
        } else if totals.balance() < trough.balance() {
            self.latest.to = totals;
        }
        if self.latest.fall() > self.worst.fall() {
            self.worst = self.latest;
        }
        self.now = totals;
    }

    /// The totals at `end_sample`. If the link has fallen silent, `unfinished_share` of its traffic
    /// counts as missing since.
    pub(super) fn totals_at(&self, end_sample: u64, unfinished_share: f64) -> Totals {
        let mut totals = Totals { samples: end_sample.max(self.now.samples), ..self.now };
        let Some((first, latest)) = self.alive_samples else { return totals };
        let silence_samples = totals.samples.saturating_sub(latest);
        if silence_samples > TELLING_SILENCES * self.longest_silence_samples {
            let packets_per_sample = self.now.intact as f64 / latest.saturating_sub(first).max(1) as f64;
            let expected = (unfinished_share * packets_per_sample * silence_samples as f64).round() as u64;
            totals.missing = totals.missing.max(self.latest.from.missing + expected);
        }
        totals
    }

    /// The bad stretch that lasts up to `end`.
    pub(super) fn ongoing(&self, end: Totals, users: u64) -> Option<Stretch> {
        let is_falling = end.balance() <= self.latest.to.balance() + users as i64;
        Some(Stretch { from: self.latest.from, to: end }).filter(|it| is_falling && it.is_telling(users))
    }

    /// Whether the link has lost few packets since its worst stretch.
    pub(super) fn works_now(&self, users: u64) -> bool {
        let since = self.now.without(&self.worst.to);
        self.worst.is_telling(users)
            && since.balance() >= telling_packets(users)
            && since.intact as f64 >= super::HEALTHY_SHARE * (since.intact + since.missing) as f64
    }

    pub(super) fn worst(&self, users: u64) -> Option<Stretch> {
        Some(self.worst).filter(|stretch| stretch.is_telling(users))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME_SAMPLES: u64 = 100;

    /// One user's frames: `+` is intact, `x` damaged, and a blank not found.
    fn course(frames: &str) -> Course {
        let (mut course, mut totals) = (Course::default(), Totals::default());
        for (index, frame) in (0..).zip(frames.chars()).filter(|&(_, frame)| frame != ' ') {
            totals.samples = (index + 1) * FRAME_SAMPLES;
            if frame == '+' {
                totals.intact += 1;
                totals.missing = index + 1 - totals.intact;
            } else {
                totals.damaged += 1;
                totals.missing += 1;
            }
            course.add(index * FRAME_SAMPLES, totals, 1);
        }
        course
    }

    fn in_frames(stretch: Option<Stretch>) -> Option<[u64; 2]> {
        stretch.map(|it| [it.from.samples, it.to.samples].map(|samples| samples / FRAME_SAMPLES))
    }

    fn ongoing(frames: &str, unfinished_share: f64) -> Option<[u64; 2]> {
        let course = course(frames);
        let end = course.totals_at(frames.len() as u64 * FRAME_SAMPLES, unfinished_share);
        in_frames(course.ongoing(end, 1))
    }

    #[test]
    fn a_link_that_dies_is_dated_even_if_a_chance_packet_follows() {
        assert_eq!(ongoing("+++++xxxxx+xxxx", 1.0), Some([5, 15]));
        assert_eq!(ongoing("+++++          ", 1.0), Some([5, 15]));
    }

    #[test]
    fn silence_after_a_last_packet_or_like_earlier_ones_is_no_loss() {
        assert_eq!(ongoing("+++++          ", 0.0), None);
        assert_eq!(ongoing("++++++++     ++++++++               ", 1.0), None);
    }

    #[test]
    fn an_outage_is_remembered_and_scattered_losses_are_none() {
        let frames = "+++++        ++++++++++";
        assert_eq!((in_frames(course(frames).worst(1)), ongoing(frames, 1.0)), (Some([5, 13]), None));
        assert_eq!(in_frames(course(&"++x+x".repeat(100)).worst(1)), None);
    }
}
