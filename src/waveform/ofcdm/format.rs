//! The uplink slot: a sync chirp, preamble symbols, data symbols and a guard time.

use super::cells::Grid;
use super::pre_equaliser::Method;
use crate::dsp::random::{Purpose, Sequence};
use crate::dsp::{Complex32, Tone, from_db};
use crate::settings::{Section, choices};
use crate::waveform::sync::chirp::Chirp;
use crate::waveform::{Knowledge, Layout, Link};
use crate::{Error, Result};

const MAX_SPREADING: usize = 64;
/// With fewer symbols side by side, a user's phase cannot be followed.
const MIN_GROUPS: usize = 8;
/// This many pilots tell a user from its absence down to an SINR of -3 dB after despreading.
const PILOTS: usize = 96;
/// After this many pilot symbols a user's offset is known well enough that its phase does not slip.
const OFFSET_SYMBOLS: usize = 4;
const MIN_CHIRP_SAMPLES: usize = 512;
/// The chirp has no spreading gain, so it grows with the code.
const CHIRP_SAMPLES_PER_CHIP: usize = 96;

choices! {
    /// Where a terminal has its channel from.
    pub enum Estimate {
        Pilots = "pilots",
        Exact = "exact",
    }
}

/// What simulated terminals do. No receiver depends on it.
#[derive(Clone, Copy)]
pub struct Terminals {
    pub method: Method,
    pub estimate: Estimate,
    /// The downlink's energy per cell, over a terminal's.
    pub downlink_gain: f64,
    pub power_control: bool,
}

pub struct Format {
    pub link: Link,
    pub layout: Layout,
    pub fft_size: usize,
    pub prefix_samples: usize,
    pub guard_samples: usize,
    pub grid: Grid,
    pub preamble_symbols: usize,
    /// The preamble's and the data's together.
    pub symbols: usize,
    /// None without a preamble.
    pub chirp: Option<Chirp>,
    /// How far from zero the common offset is searched for.
    pub search_subcarriers: usize,
    /// How far from the chirp detector's mark the slot may start.
    pub search_samples: usize,
    /// A fixed phase on each subcarrier. Without it a code makes the spectrum periodic, and the
    /// signal a train of pulses.
    pub cover: Vec<Complex32>,
    /// Per user, symbol after symbol, one for each group.
    pub pilots: Vec<Vec<Complex32>>,
    pub terminals: Terminals,
}

impl Format {
    pub fn read(frame: &mut Section, link: &Link) -> Result<Self> {
        let fft_size = frame.count("fft_size", 64..=8192, 512)?;
        let grid = read_grid(frame, link.users, fft_size)?;
        let prefix_samples = frame.count("prefix_samples", 8..=fft_size / 4, fft_size / 8)?;
        let guard_samples = frame.count("guard_samples", 0..=1 << 16, 3 * prefix_samples)?;
        let data_symbols = frame.count("symbols", 1..=4096, 32)?;
        let preamble_symbols =
            frame.count("preamble_symbols", 0..=64, PILOTS.div_ceil(grid.groups).max(OFFSET_SYMBOLS))?;
        let too_few = preamble_symbols < 2 || preamble_symbols * grid.groups < PILOTS;
        if too_few && (preamble_symbols > 0 || link.known == Knowledge::Nothing) {
            let least = PILOTS.div_ceil(grid.groups).max(2);
            let problem = format!("must be {least} or more, or 0 with known = \"timing\"");
            return Err(frame.error("preamble_symbols", problem));
        }

        let symbols = preamble_symbols + data_symbols;
        let symbol_samples = fft_size + prefix_samples;
        let bandwidth = grid.carriers() as f64 / fft_size as f64;
        let chirp_samples = MIN_CHIRP_SAMPLES.max(CHIRP_SAMPLES_PER_CHIP * grid.spreading);
        let chirp =
            (preamble_symbols > 0).then_some(Chirp { samples: chirp_samples, bandwidth, users: link.users });
        let search_samples = chirp.map_or(0, |chirp| {
            chirp.bias_samples(link.users, -link.max_offset_cycles()).ceil() as usize + prefix_samples / 2
        });
        // The prefixes mark the timing only modulo a symbol.
        if 2 * search_samples >= symbol_samples {
            let problem =
                format!("{fft_size} is too small for this spreading, max_offset_hz and sample_rate");
            return Err(frame.error("fft_size", problem));
        }
        let frame_samples = chirp.map_or(0, |chirp| chirp.samples) + symbols * symbol_samples + guard_samples;
        let bits = link.modulation.bits_per_symbol();
        let layout = Layout {
            frame_samples,
            margin_samples: chirp.map_or(0, |_| search_samples + 2 * prefix_samples),
            fft_size,
            bandwidth,
            user_power: bandwidth,
            coded_bits_per_cell: bits as f64 / grid.spreading as f64,
            codec: link.codec(frame, frame_samples, data_symbols * grid.groups * bits)?,
        };
        Ok(Self {
            link: *link,
            layout,
            fft_size,
            prefix_samples,
            guard_samples,
            grid,
            preamble_symbols,
            symbols,
            chirp,
            search_subcarriers: (link.max_offset_cycles() * fft_size as f64).ceil() as usize + 1,
            search_samples,
            cover: qpsk(Purpose::Cover, 0, grid.carriers()),
            pilots: (0..link.users)
                .map(|user| qpsk(Purpose::Preamble, user, preamble_symbols * grid.groups))
                .collect(),
            terminals: Terminals {
                method: frame.choice("pre_equaliser", Method::Predictive)?,
                estimate: frame.choice("downlink_estimate", Estimate::Pilots)?,
                downlink_gain: from_db(frame.number("downlink_gain_db", -20.0..=60.0, 20.0)?),
                power_control: frame.flag("power_control", true)?,
            },
        })
    }

    /// Eight users with uncoded QPSK and known timing, and `keys` for the `[frame]` table.
    #[cfg(test)]
    pub fn example(keys: &str) -> Self {
        use crate::link::{Code, Modulation};
        let link = Link {
            sample_rate: 10e6,
            users: 8,
            modulation: Modulation::Qpsk,
            code: Code::None,
            max_offset_hz: 100e3,
            known: Knowledge::Timing,
        };
        Self::read(&mut Section::root(keys.parse().unwrap()), &link).unwrap()
    }

    /// `user`'s pilots, and then random QPSK to the slot's end.
    #[cfg(test)]
    pub fn example_symbols(&self, user: usize) -> Vec<Complex32> {
        qpsk(Purpose::Preamble, user, self.symbols * self.grid.groups)
    }

    /// The lowest subcarrier's frequency and the step to the next, in cycles per sample.
    pub fn frequencies(&self) -> (f64, f64) {
        let step = 1.0 / self.fft_size as f64;
        (-((self.grid.carriers() / 2) as f64) * step, step)
    }

    /// The turn of each subcarrier that makes a symbol `samples` earlier.
    pub fn advance_by(&self, samples: f64) -> Tone {
        let (first, step) = self.frequencies();
        Tone::new(first * samples, step * samples)
    }

    pub fn symbol_samples(&self) -> usize {
        self.fft_size + self.prefix_samples
    }

    /// Where in the slot a symbol's prefix starts.
    pub fn symbol_start(&self, symbol: usize) -> usize {
        self.chirp.map_or(0, |chirp| chirp.samples) + symbol * self.symbol_samples()
    }

    /// How long before a symbol's body its window opens: room for paths that are a little early.
    pub fn advance_samples(&self) -> usize {
        self.prefix_samples / 8
    }

    /// Where in the slot a symbol's window opens.
    pub fn window_start(&self, symbol: usize) -> usize {
        self.symbol_start(symbol) + self.prefix_samples - self.advance_samples()
    }

    /// The middle of a symbol's window, the moment for which its channel is taken.
    pub fn window_centre(&self, symbol: usize) -> f64 {
        (self.window_start(symbol) + self.fft_size / 2) as f64
    }
}

fn read_grid(frame: &mut Section, users: usize, fft_size: usize) -> Result<Grid> {
    if users > MAX_SPREADING {
        return Err(Error::setting("users", format!("{users} is outside 1 to {MAX_SPREADING} for OFCDM")));
    }
    let spreading = frame.count("spreading", 2..=MAX_SPREADING, users.next_power_of_two().max(8))?;
    if !spreading.is_power_of_two() {
        return Err(frame.error("spreading", format!("{spreading} is not a power of two")));
    }
    if spreading < users {
        return Err(frame.error("spreading", format!("{spreading} codes are too few for {users} users")));
    }
    let active = frame.count("active_subcarriers", fft_size / 2..=fft_size * 7 / 8, fft_size * 3 / 4)?;
    if active / spreading < MIN_GROUPS {
        let problem = format!("{fft_size} leaves fewer than {MIN_GROUPS} groups of {spreading} subcarriers");
        return Err(frame.error("fft_size", problem));
    }
    Ok(Grid { spreading, groups: active / spreading })
}

pub fn qpsk(purpose: Purpose, index: usize, len: usize) -> Vec<Complex32> {
    let mut sequence = Sequence::new(purpose, index);
    (0..len).map(|_| sequence.qpsk()).collect()
}
