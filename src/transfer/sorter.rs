//! Decides which of one user's transfers each packet belongs to.
//!
//! The identity of version 2 nearly settles it. But version 1 has none, and two pipes that begin alike
//! share one. So a packet that does not carry its transfer forward is held until a later one shows what
//! it was: if the transfer goes on, it was old or late; if a packet contradicts the transfer, it was the
//! start of another.

use super::assembly::{Assembly, Fit};
use super::store::Store;
use super::{Event, MAX_ZERO_BYTES, Notice};
use crate::Result;
use crate::link::Header;
use std::path::PathBuf;

/// Older transfers are closed, and a packet of theirs begins a new one.
const MAX_OPEN_TRANSFERS: usize = 64;
/// Far more than any radio's buffers can play again.
const MAX_HELD_BYTES: u64 = 4 << 20;

/// Why a packet is held.
#[derive(Clone, Copy, PartialEq)]
enum Suspicion {
    Repeat,
    Late,
    /// It repeats a packet of the transfer before.
    Echo,
}

struct Held {
    header: Header,
    payload: Vec<u8>,
    suspicion: Suspicion,
}

pub struct Sorter {
    user: usize,
    payload_bytes: u64,
    folder: Option<PathBuf>,
    /// Oldest first.
    open: Vec<Assembly>,
    /// The place in `open` of the transfer that the latest packet was meant for, and all those held.
    current: usize,
    /// In the order of arrival.
    held: Vec<Held>,
    /// How many transfers have begun at packet 0, and how many behind a jump.
    begun: u64,
    jumps: u64,
    closed_with_holes: u64,
    pub notices: Vec<Notice>,
}

impl Sorter {
    pub fn new(user: usize, payload_bytes: usize, folder: Option<PathBuf>) -> Self {
        Self {
            user,
            payload_bytes: payload_bytes as u64,
            folder,
            open: Vec::new(),
            current: 0,
            held: Vec::new(),
            begun: 0,
            jumps: 0,
            closed_with_holes: 0,
            notices: Vec::new(),
        }
    }

    /// How many transfers were heard.
    pub fn heard(&self) -> u64 {
        self.begun + self.jumps
    }

    /// How many of them are not whole.
    pub fn broken(&self) -> u64 {
        self.closed_with_holes + self.open.iter().filter(|transfer| !transfer.is_whole()).count() as u64
    }

    pub fn add(&mut self, header: Header, payload: &[u8]) -> Result<()> {
        let place = self.open.iter().rposition(|transfer| transfer.reaches(header));
        let is_for_current = place == Some(self.current);
        if !self.held.is_empty() && (!is_for_current || self.contradicts_held(header, payload)) {
            self.held.retain(|held| !is_for_current || held.suspicion != Suspicion::Echo);
            self.settle()?;
            return self.add(header, payload);
        }
        let Some(place) = place else {
            self.begin(header)?;
            return self.put(header, payload);
        };
        self.turn_to(place);
        let fit = self.open[place].fit(header, payload);
        match fit {
            Fit::Repeat => self.hold(header, payload, Suspicion::Repeat),
            _ if self.is_echo(header, payload) => self.hold(header, payload, Suspicion::Echo),
            Fit::Late if self.open[place].is_ambiguous() => self.hold(header, payload, Suspicion::Late),
            Fit::Late | Fit::Ahead => {
                self.held.retain(|held| held.suspicion != Suspicion::Echo || held.header.seq < header.seq);
                self.join_held()?;
                self.put(header, payload)
            }
            Fit::Conflict => {
                let lead_in = self.held.split_off(self.run_before(header.seq));
                self.settle()?;
                self.begin(lead_in.first().map_or(header, |held| held.header))?;
                lead_in.iter().try_for_each(|held| self.put(held.header, &held.payload))?;
                self.put(header, payload)
            }
        }
    }

    /// Reports the current transfer's holes that at least `age` packet numbers lie behind.
    pub fn report_overdue(&mut self, age: u64) {
        if let Some(transfer) = self.open.get_mut(self.current) {
            transfer.report_holes(age, &mut self.notices);
        }
    }

    /// Reports the holes of every transfer.
    pub fn report_holes(&mut self) {
        self.open.iter_mut().for_each(|transfer| transfer.report_holes(0, &mut self.notices));
    }

    /// Ends the stream.
    pub fn close(&mut self) -> Result<()> {
        let settled = self.settle();
        self.open.iter_mut().for_each(|transfer| transfer.close(&mut self.notices));
        settled
    }

    fn turn_to(&mut self, place: usize) {
        if let Some(left) = self.open.get_mut(self.current).filter(|_| place != self.current) {
            left.rest();
        }
        self.current = place;
    }

    fn is_echo(&mut self, header: Header, payload: &[u8]) -> bool {
        let earlier = self.open[..self.current].iter_mut().rfind(|transfer| transfer.reaches(header));
        earlier.filter(|transfer| transfer.is_ambiguous()).is_some_and(|transfer| {
            let fit = transfer.fit(header, payload);
            transfer.rest();
            fit == Fit::Repeat
        })
    }

    fn contradicts_held(&self, header: Header, payload: &[u8]) -> bool {
        let falls = self.held.last().is_some_and(|latest| header.seq <= latest.header.seq);
        falls && self.held.iter().any(|held| held.header.seq == header.seq && held.payload != payload)
    }

    /// Where in `held` the packets begin that rise without a fall to below `seq`.
    fn run_before(&self, seq: u32) -> usize {
        let mut above = seq;
        let falls = |held: &Held| {
            held.header.last || held.header.seq >= std::mem::replace(&mut above, held.header.seq)
        };
        self.held.iter().rposition(falls).map_or(0, |fall| fall + 1)
    }

    fn hold(&mut self, header: Header, payload: &[u8], suspicion: Suspicion) -> Result<()> {
        self.held.push(Held { header, payload: payload.to_vec(), suspicion });
        let is_full = self.held.len() as u64 * self.payload_bytes > MAX_HELD_BYTES;
        let is_unnamed = header.transfer.is_none();
        if is_unnamed && is_full && suspicion != Suspicion::Echo {
            return self.split_held(0);
        }
        // Version 1 has always given a file that is sent twice, whole both times, two names.
        if is_unnamed && header.last && self.open[self.current].is_whole() {
            let start = self.held.len().checked_sub(header.seq as usize + 1);
            if let Some(start) = start
                .filter(|&start| self.held[start..].iter().zip(0..).all(|(held, seq)| held.header.seq == seq))
            {
                return self.split_held(start);
            }
        }
        if is_full { self.settle() } else { Ok(()) }
    }

    /// Decides about the held packets with no later one to go by. Late ones stay apart unless something
    /// speaks for them, since a split can be mended and a mixture cannot.
    fn settle(&mut self) -> Result<()> {
        let count = |suspicion| self.held.iter().filter(|held| held.suspicion == suspicion).count() as u64;
        let late = count(Suspicion::Late);
        let belong = late == 0
            || count(Suspicion::Repeat) > 0
            || self.open[self.current].lacking().is_some_and(|lacking| late >= lacking);
        if belong { self.join_held() } else { self.split_held(0) }
    }

    /// Gives the held packets to the current transfer. If one echo cannot be its own, none is.
    fn join_held(&mut self) -> Result<()> {
        let mut held = std::mem::take(&mut self.held);
        let is_echo = |held: &Held| held.suspicion == Suspicion::Echo;
        let mut conflicts =
            |held: &Held| self.open[self.current].fit(held.header, &held.payload) == Fit::Conflict;
        if held.iter().any(|held| is_echo(held) && conflicts(held)) {
            held.retain(|held| !is_echo(held));
        }
        held.iter().try_for_each(|held| self.put(held.header, &held.payload))
    }

    /// Makes a new transfer of the held packets from `start` on.
    fn split_held(&mut self, start: usize) -> Result<()> {
        let run = self.held.split_off(start);
        self.settle()?;
        self.begin(run[0].header)?;
        run.iter().try_for_each(|held| self.put(held.header, &held.payload))
    }

    /// Writes the packet to the current transfer, or to a new one if that cannot take it.
    fn put(&mut self, header: Header, payload: &[u8]) -> Result<()> {
        match self.open[self.current].fit(header, payload) {
            Fit::Repeat => return Ok(()),
            Fit::Conflict => self.begin(header)?,
            Fit::Ahead | Fit::Late => {}
        }
        self.open[self.current].write(header, payload, &mut self.notices)
    }

    /// Opens a transfer that has a place for `header`, and makes it the current one.
    fn begin(&mut self, header: Header) -> Result<()> {
        let seq = u64::from(header.seq);
        let jumps = seq * self.payload_bytes > MAX_ZERO_BYTES;
        let count = if jumps { &mut self.jumps } else { &mut self.begun };
        *count += 1;
        let number = if *count > 1 { format!(".{count}") } else { String::new() };
        let origin = if jumps { format!(".from-{seq}") } else { String::new() };
        let path =
            self.folder.as_ref().map(|folder| folder.join(format!("user-{}{number}{origin}.bin", self.user)));
        let first_seq = if jumps { seq } else { 0 };
        let transfer = Assembly::new(self.user, self.payload_bytes, header, first_seq, Store::create(path)?);

        self.report_holes();
        if jumps || self.begun > 1 {
            self.notices.push(transfer.notice(first_seq, if jumps { Event::Jump } else { Event::Another }));
        }
        self.turn_to(self.open.len());
        self.open.push(transfer);
        if self.open.len() > MAX_OPEN_TRANSFERS {
            let mut oldest = self.open.remove(0);
            oldest.close(&mut self.notices);
            self.closed_with_holes += u64::from(!oldest.is_whole());
            self.current -= 1;
        }
        Ok(())
    }
}

/// `user-3.bin`, `user-3.2.bin` or `user-3.from-4000000000.bin`.
pub fn is_user_file(name: &str) -> bool {
    let Some(numbers) = name.strip_prefix("user-").and_then(|rest| rest.strip_suffix(".bin")) else {
        return false;
    };
    let (numbers, origin) = numbers.split_once(".from-").unwrap_or((numbers, "0"));
    numbers.splitn(2, '.').chain([origin]).all(|number| number.parse::<u64>().is_ok())
}
