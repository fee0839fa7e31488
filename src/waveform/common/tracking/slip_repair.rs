//! Mends packets in which the carrier's phase has slipped by quarter turns.
//!
//! A tracker that learns from its own decisions cannot see a step of 90°, since the constellation
//! looks the same afterwards. The soft bits then stay strong, and yet the packet fails. Only the code
//! can tell where the step was: a stretch of symbols is erased, all behind it are turned, and the CRC
//! judges. A step in the receiver hits all users alike, so the first answer is tried on the others.

use crate::dsp::{Complex32, phasor};
use crate::link::{self, Codec, Decoder};
use crate::waveform::UserFrame;
use std::ops::Range;
use std::sync::Arc;

/// Erasures may use up this share of the room between full information and the code's least. With
/// the convolutional code of rate 1/2 that is a fifth of the bits, which costs one packet in 200.
const ERASURE_ROOM: f32 = 0.5;
/// The most stretches that are tried for one user, and the most users searched in one frame.
const MAX_STRETCHES: usize = 16;
const MAX_SEARCHES: usize = 2;

/// A guess at a slip.
#[derive(Clone, Debug, PartialEq)]
struct Slip {
    /// The symbols among which it happened.
    within: Range<usize>,
    /// By how much it has turned those behind them.
    quarter_turns: usize,
}

pub struct SlipRepair {
    codec: Arc<Codec>,
    symbols: usize,
    /// Of one point of the constellation.
    point_bits: usize,
    decoder: Decoder,
    trial: Vec<f32>,
    bits: Vec<u8>,
    packet: link::Packet,
}

impl SlipRepair {
    /// For frames that carry their coded bits in order, equally many in each of `symbols`.
    pub fn new(codec: Arc<Codec>, symbols: usize, point_bits: usize) -> Self {
        let decoder = Decoder::new(codec.clone());
        Self {
            codec,
            symbols,
            point_bits,
            decoder,
            trial: Vec::new(),
            bits: Vec::new(),
            packet: Default::default(),
        }
    }

    /// Mends what it can. Packets that are intact, or too weak to have passed anyway, cost nothing.
    pub fn repair(&mut self, users: &mut [UserFrame]) {
        let has_failed = |user: &UserFrame| user.present && !user.packet.is_intact();
        let mut searched = [None; MAX_SEARCHES];
        for search in 0..MAX_SEARCHES {
            let unsearched =
                (0..users.len()).filter(|&it| has_failed(&users[it]) && !searched.contains(&Some(it)));
            let rooms = unsearched.map(|index| (index, self.erasable_symbols(&users[index].llrs)));
            let Some((index, erasable)) = rooms.max_by_key(|&(_, erasable)| erasable) else { return };
            if erasable * MAX_STRETCHES < self.symbols {
                return;
            }
            searched[search] = Some(index);
            let Some(slip) = self.search(index, &mut users[index], erasable) else { continue };
            for (other, user) in users.iter_mut().enumerate().filter(|(_, user)| has_failed(user)) {
                self.attempt(other, user, &slip);
            }
        }
    }

    /// How many symbols these soft bits could do without.
    fn erasable_symbols(&self, llrs: &[f32]) -> usize {
        if self.codec.code() == link::Code::None {
            return 0;
        }
        let needed = 1.0 - ERASURE_ROOM * (1.0 - self.codec.least_information());
        (self.symbols as f32 * (1.0 - needed / link::information(llrs))) as usize
    }

    /// Tries every stretch, beginning with that of the weakest symbol, which a step may have cut in two.
    fn search(&mut self, index: usize, user: &mut UserFrame, stretch: usize) -> Option<Slip> {
        let strengths =
            user.llrs.chunks_exact(self.symbol_bits()).map(|it| it.iter().map(|llr| llr.abs()).sum());
        let weakest = strengths.enumerate().min_by(|a: &(_, f32), b| a.1.total_cmp(&b.1))?.0;
        let stretches = self.symbols.div_ceil(stretch);
        for start in (0..stretches).map(|count| (weakest / stretch + count) % stretches * stretch) {
            for quarter_turns in self.possible_turns().skip(1) {
                let slip = Slip { within: start..self.symbols.min(start + stretch), quarter_turns };
                if let Some(exact) = self.attempt(index, user, &slip) {
                    return Some(exact);
                }
            }
        }
        tracing::trace!(user = index, "strong soft bits, but no slip explains the failure");
        None
    }

    /// If `slip` makes the packet pass: mends `user`, and returns where exactly the slip was.
    fn attempt(&mut self, index: usize, user: &mut UserFrame, slip: &Slip) -> Option<Slip> {
        let symbol_bits = self.symbol_bits();
        self.trial.clone_from(&user.llrs);
        self.trial[slip.within.start * symbol_bits..slip.within.end * symbol_bits].fill(0.0);
        turn_back(&mut self.trial[slip.within.end * symbol_bits..], self.point_bits, slip.quarter_turns);
        self.decoder.decode(index, &self.trial, &mut self.packet);
        if !self.packet.is_intact() {
            return None;
        }
        std::mem::swap(&mut user.packet, &mut self.packet);

        let first_turned = self.locate(index, user, slip);
        turn_back(&mut user.llrs[first_turned * symbol_bits..], self.point_bits, slip.quarter_turns);
        let points = user.detail.iter_mut().flat_map(|detail| &mut detail.symbols);
        let back: Complex32 = phasor(slip.quarter_turns as f64 / -4.0);
        points.skip(first_turned * symbol_bits / self.point_bits).for_each(|point| *point *= back);
        tracing::trace!(user = index, symbol = first_turned, slip.quarter_turns, "mended a slip");
        let within = first_turned.saturating_sub(1)..self.symbols.min(first_turned + 1);
        Some(Slip { within, ..*slip })
    }

    /// The first symbol that agrees with the decoded packet better when it is turned back.
    fn locate(&mut self, index: usize, user: &UserFrame, slip: &Slip) -> usize {
        self.codec.encode(index, &user.packet, &mut self.bits);
        self.trial.clone_from(&user.llrs);
        turn_back(&mut self.trial, self.point_bits, slip.quarter_turns);
        let agreement = |llrs: &[f32], symbol: usize| {
            let pairs =
                llrs.iter().zip(&self.bits).skip(symbol * self.symbol_bits()).take(self.symbol_bits());
            pairs.filter(|&(&llr, &bit)| (llr < 0.0) == (bit == 1)).count()
        };
        // The code may have made up for a slip that lies a little outside the stretch.
        let is_turned = |&symbol: &usize| agreement(&self.trial, symbol) > agreement(&user.llrs, symbol);
        self.symbols - (0..self.symbols).filter(is_turned).count()
    }

    fn symbol_bits(&self) -> usize {
        self.codec.coded_bits() / self.symbols
    }

    /// BPSK looks the same only after half a turn.
    fn possible_turns(&self) -> impl Iterator<Item = usize> + use<> {
        (0..4).step_by(if self.point_bits == 1 { 2 } else { 1 })
    }
}

/// Gives `llrs` the values that they would have if their points were turned back by `quarter_turns`.
/// A point's bits alternate between the axes, and the first two are the signs.
fn turn_back(llrs: &mut [f32], point_bits: usize, quarter_turns: usize) {
    for point in llrs.chunks_exact_mut(point_bits) {
        if quarter_turns % 2 == 1 {
            point.as_chunks_mut::<2>().0.iter_mut().for_each(|axes| axes.swap(0, 1));
            point[1] = -point[1];
        }
        if quarter_turns >= 2 {
            point.iter_mut().take(2).for_each(|sign| *sign = -*sign);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random;
    use crate::link::{Code, Header, Modulation};
    use crate::settings::Choice;

    #[test]
    fn turning_soft_bits_is_turning_their_points() {
        let points = random::noise(&mut random::stream(1, &[]), 20);
        for &(name, modulation) in Modulation::NAMES {
            let width = modulation.bits_per_symbol();
            let soft_bits = |turn: Complex32| {
                let mut llrs = vec![0.0; points.len() * width];
                modulation.demap(
                    &points.iter().map(|it| it * turn).collect::<Vec<_>>(),
                    &[1.0; 20],
                    &mut llrs,
                );
                llrs
            };
            for quarter_turns in (0..4).filter(|turns| width > 1 || turns % 2 == 0) {
                let mut llrs = soft_bits(Complex32::I.powu(quarter_turns as u32));
                turn_back(&mut llrs, width, quarter_turns);
                assert_eq!(llrs, soft_bits(Complex32::ONE), "{name}, {quarter_turns}");
            }
        }
    }

    /// The second user is too weak for a search of its own, and the third too weak to decode.
    #[test]
    fn a_slip_anywhere_is_mended_for_every_user_that_could_decode() {
        const SYMBOLS: usize = 16;
        const SYMBOL_BITS: usize = 48;
        let codec = Arc::new(Codec::new(Code::Half, Modulation::Qpsk, SYMBOLS * SYMBOL_BITS, 3).unwrap());
        let mut repair = SlipRepair::new(codec.clone(), SYMBOLS, 2);
        let mut rng = random::stream(1, &[]);
        for (symbol, quarter_turns) in [(0, 1), (5, 3), (11, 2)] {
            let mut sent = link::Packet::default();
            sent.assemble(
                Header { seq: 0, test_pattern: false, last: false, transfer: None },
                b"slip",
                codec.payload_bytes(),
            );
            let mut user = |(index, mean): (usize, f64)| {
                let mut bits = Vec::new();
                codec.encode(index, &sent, &mut bits);
                let mut llr = |bit: &u8| {
                    mean * (1.0 - 2.0 * f64::from(*bit)) + (2.0 * mean).sqrt() * random::normal(&mut rng)
                };
                let mut llrs: Vec<_> = bits.iter().map(|bit| llr(bit) as f32).collect();
                turn_back(&mut llrs[symbol * SYMBOL_BITS..], 2, 4 - quarter_turns);
                UserFrame { present: true, llrs, ..UserFrame::default() }
            };
            let mut users = [(0, 30.0), (1, 7.0), (2, 0.5)].map(&mut user);
            repair.repair(&mut users);
            assert_eq!(users.each_ref().map(|user| user.packet == sent), [true, true, false], "{symbol}");
            let mut again = link::Packet::default();
            repair.decoder.decode(0, &users[0].llrs, &mut again);
            assert!(again.is_intact());
        }
    }
}
