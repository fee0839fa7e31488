//! A limit on how often a search reports frames, so that no interference makes more work than a
//! full load.

/// Frames start at most this often per frame length.
const STARTS_PER_FRAME: f32 = 1.25;
/// How many starts may be saved up.
const MAX_CREDIT: f32 = 8.0;

#[derive(Clone, Copy)]
pub struct Ration {
    credit: f32,
    /// Of one start.
    price: f32,
}

impl Ration {
    pub const FULL: Self = Self::shared_by(1);

    /// A full ration for so many users that each have starts of their own.
    pub const fn shared_by(users: usize) -> Self {
        Self { credit: MAX_CREDIT, price: 1.0 / users as f32 }
    }

    /// Lets `samples` of the stream go by.
    pub fn earn(&mut self, samples: usize, frame_samples: usize) {
        self.credit =
            (self.credit + STARTS_PER_FRAME * samples as f32 / frame_samples as f32).min(MAX_CREDIT);
    }

    /// Takes one start if there is one. Half of the credit is kept for `clear` frame starts, so that
    /// doubtful ones cannot starve them.
    pub fn spend(&mut self, clear: bool) -> bool {
        let affordable = self.credit >= if clear { self.price } else { MAX_CREDIT / 2.0 };
        self.credit -= self.price * f32::from(affordable);
        affordable
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_to_little_more_than_a_full_load_and_clear_starts_still_pass() {
        let mut ration = Ration::FULL;
        let doubtful = |_: &u32| {
            ration.earn(10, 1000);
            ration.spend(false)
        };
        assert!((125..=130).contains(&(0..10_000).filter(doubtful).count()));
        assert!(ration.spend(true));
    }
}
