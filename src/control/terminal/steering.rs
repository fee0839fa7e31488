//! Getting on to the base station's grid of slots, and staying there in time, carrier and power.

use super::bursts::Bursts;
use super::clock::ClockFilter;
use super::emitter::{Emitter, Placement};
use super::outbox::Outbox;
use super::ranging::{Air, Ranging};
use super::spell::{Sent, Spell};
use crate::Result;
use crate::control::message::{Channel, MAX_DB, Measurement, Phase, Report, Sighting, Status, tag};
use crate::control::plan::Plan;
use crate::dsp::random::Rng;
use crate::link::{Header, TransferId};

/// A slot is made this long before it starts, so that no small correction puts it in the past.
const LOOKAHEAD_SAMPLES: i64 = 256;
/// The weight of one measurement in the reach.
const REACH_AVERAGING: f64 = 1.0 / 16.0;
const LEAST_GAIN_DB: f64 = -60.0;
/// A terminal that is not heard in this many bursts, over this long, has lost its place.
const UNHEARD_BURSTS: usize = 5;
const UNHEARD_SECONDS: f64 = 0.12;
/// A pre-equaliser needs a channel from this many soundings, and timing this sure.
const LEAST_SOUNDINGS: u32 = 10;
const PRE_EQUALISED_DOUBT_SAMPLES: f64 = 0.15;

/// How a frame was sent: it starts at the terminal's `sample` so as to arrive at the grid's `arrival`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Aim {
    pub sample: f64,
    pub arrival: f64,
    pub shift_cycles: f64,
}

pub struct Steering {
    plan: Plan,
    carrier_hz: f64,
    pub emitter: Emitter,
    bursts: Bursts,
    ranging: Ranging,
    may_probe: bool,
    air: Air,
    epoch: u32,
    target_db: Option<f64>,
    reach_db: Option<f64>,
    /// It outlasts a spell, and even a base station.
    clock: Option<ClockFilter>,
    /// How many measurements have gone into the reach.
    levels: u32,
    /// How many soundings have gone into the pre-equaliser.
    soundings: u32,
    /// None off the grid.
    spell: Option<Spell>,
    is_settled: bool,
    rangings: u32,
    fillers: u32,
    aim: Option<Aim>,
}

impl Steering {
    pub fn new(plan: &Plan, carrier_hz: f64, queue_samples: Option<i64>, rng: Rng) -> Self {
        Self {
            plan: plan.clone(),
            carrier_hz,
            emitter: Emitter::new(plan, queue_samples),
            bursts: Bursts::new(plan),
            ranging: Ranging::new(rng, queue_samples.unwrap_or(0)),
            may_probe: false,
            air: Air::default(),
            epoch: 0,
            target_db: None,
            reach_db: None,
            clock: None,
            levels: 0,
            soundings: 0,
            spell: None,
            is_settled: false,
            rangings: 0,
            fillers: 0,
            aim: None,
        }
    }

    pub fn is_on_grid(&self) -> bool {
        self.spell.is_some()
    }

    pub fn phase(&self) -> Phase {
        match self.spell {
            Some(_) if self.is_settled => Phase::Tracking,
            Some(_) => Phase::Settling,
            None if self.may_probe => Phase::Ranging,
            None => Phase::Waiting,
        }
    }

    /// Soundings do not show the carrier, so while it sends nothing else it goes on probing.
    fn only_sounds(&self) -> bool {
        self.phase() == Phase::Settling && self.plan.sounding.is_some()
    }

    /// Whether its first probes have yet to reach full gain.
    pub fn is_rising(&self) -> bool {
        self.reach_db.is_none() && self.ranging.gain_db(self.air, None) < 0.0
    }

    pub fn aim(&self) -> Option<Aim> {
        self.aim
    }

    /// Without the counts of packets.
    pub fn status(&self) -> Status {
        Status {
            phase: self.phase(),
            reach_db: self.reach_db.map(|db| (db as f32).clamp(-MAX_DB, MAX_DB)),
            gain_db: self.gain_db() as f32,
            crystal_ppm: self
                .clock
                .as_ref()
                .map(|clock| clock.crystal_ppm() as f32)
                .filter(|ppm| ppm.is_finite()),
            rangings: self.rangings,
            ..Status::default()
        }
    }

    /// Of frames: never above what its user has set.
    fn gain_db(&self) -> f64 {
        let wanted_db = self.target_db.zip(self.reach_db).map(|(target_db, reach_db)| target_db - reach_db);
        wanted_db.unwrap_or(0.0).clamp(LEAST_GAIN_DB, 0.0)
    }

    /// Stops sending frames, and ranges again.
    pub fn leave_grid(&mut self) {
        self.spell = None;
        self.emitter.mute();
        self.ranging.forget_probes();
    }

    /// Sends nothing at all until the next report.
    pub fn stand_by(&mut self) {
        self.leave_grid();
        self.may_probe = false;
    }

    /// For another base station, whose gain may be any.
    pub fn forget_path(&mut self) {
        self.leave_grid();
        self.ranging.restart();
        self.reach_db = None;
        self.levels = 0;
        self.soundings = 0;
    }

    pub fn take_channel(&mut self, channel: &Channel) {
        if self.bursts.pre_equalise(channel) {
            self.soundings = channel.soundings;
        }
    }

    pub fn follow(&mut self, report: &Report, outbox: &mut Outbox) {
        self.may_probe = report.may_probe;
        self.air = Air { level_db: report.air_db.into(), busy: report.busy };
        self.target_db = report.target_db.map(f64::from);
        if std::mem::replace(&mut self.epoch, report.epoch) != report.epoch {
            self.ranging.forget_probes();
        }
        if let Some(sighting) = report.sighting.filter(|_| self.spell.is_none() || self.only_sounds()) {
            self.take_sighting(sighting, outbox);
        }
        report.measurements.iter().for_each(|measurement| self.take_measurement(measurement, outbox));

        let Some(spell) = &self.spell else { return };
        let (bursts, slots) = spell.unheard(report.heard, report.judged);
        let is_unheard =
            bursts >= UNHEARD_BURSTS && self.plan.slot_start(slots) >= self.plan.span(UNHEARD_SECONDS) as f64;
        let is_astray = report.astray.is_some_and(|slot| slot >= spell.first_slot);
        if is_unheard || is_astray {
            self.leave_grid();
        }
    }

    fn take_sighting(&mut self, sighting: Sighting, outbox: &mut Outbox) {
        let now = self.emitter.now();
        let Some(answer) = self.ranging.answer(&self.plan, self.carrier_hz, sighting, now) else { return };
        if self.is_on_grid() {
            let clock = self.clock.as_mut().filter(|clock| clock.explains_carrier(answer.fix));
            return clock.into_iter().for_each(|clock| clock.take_carrier(answer.fix));
        }
        // Frames measure the level better than a probe does, unless the path has changed.
        if self.levels == 0 || self.reach_db.is_none_or(|db| (db - answer.reach_db).abs() > 6.0) {
            self.reach_db = Some(answer.reach_db);
            self.levels = 0;
        }
        let clock = match self.clock.as_mut().filter(|clock| clock.explains_carrier(answer.fix)) {
            Some(clock) => {
                clock.anchor(answer.fix);
                clock
            }
            None => match self.ranging.confirm(self.plan.link.sample_rate, self.carrier_hz, answer.fix) {
                Some(clock) => self.clock.insert(clock),
                None => return,
            },
        };
        let first_slot = self.plan.slot_at(now as f64 + clock.forecast(now as f64).offset_samples) + 1;
        outbox.reopen(first_slot - 1);
        self.spell = Some(Spell::new(first_slot));
        self.is_settled = false;
        self.rangings = self.rangings.saturating_add(1);
    }

    fn take_measurement(&mut self, measurement: &Measurement, outbox: &mut Outbox) {
        let (Some(spell), Some(clock)) = (&mut self.spell, &mut self.clock) else { return };
        if let Some(slots) = spell.renumber(measurement) {
            clock.shift(self.plan.slot_start(slots));
            outbox.shift(slots);
        }
        let Some(Sent { slot, placement, .. }) = spell.find(measurement) else { return };
        if let Some(late_samples) = measurement.late_samples {
            // A frame is measured as a whole, and a sounding symbol at the slot's end.
            let frame_samples = self.plan.layout().frame_samples as f64;
            let into_slot = if self.plan.sounding.is_some() { frame_samples } else { frame_samples / 2.0 };
            let arrival = self.plan.slot_start(slot) + into_slot + f64::from(late_samples);
            clock.observe_arrival(placement.sample + into_slot / placement.step, arrival);
        }
        if let Some(cfo_hz) = measurement.cfo_hz {
            let cfo_cycles = f64::from(cfo_hz) / self.plan.link.sample_rate;
            clock.observe_carrier(placement.sample, cfo_cycles - placement.shift_cycles);
        }
        if let (Some(level_db), Some(reach_db)) = (measurement.level_db, &mut self.reach_db) {
            self.levels = self.levels.saturating_add(1);
            let weight = f64::from(self.levels).recip().max(REACH_AVERAGING);
            *reach_db += weight * (f64::from(level_db) - placement.gain_db - *reach_db);
        }
    }

    /// Places the probe or the slots that start before `end`.
    pub fn send_until(
        &mut self,
        end: i64,
        user: usize,
        transfer: TransferId,
        outbox: &mut Outbox,
    ) -> Result<()> {
        if self.phase() == Phase::Ranging || self.only_sounds() {
            self.probe_if_due(user);
        }
        while let Some((slot, placement)) = self.next_slot(end) {
            if self.emitter.prepare(placement.gain_db, false) {
                self.send_slot(slot, placement, user, transfer, outbox)?;
            }
        }
        Ok(())
    }

    fn probe_if_due(&mut self, user: usize) {
        let gain_db = self.ranging.gain_db(self.air, self.reach_db);
        if self.ranging.is_due(self.emitter.now()) && self.emitter.prepare(gain_db, true) {
            let sample = self.emitter.now() + Emitter::LEAD_SAMPLES;
            let serial = self.ranging.send(&self.plan, sample, self.air, self.reach_db);
            let placement = Placement { sample: sample as f64, step: 1.0, shift_cycles: 0.0, gain_db };
            self.emitter.place(self.bursts.probe(user, serial), placement);
        }
    }

    /// Takes the next slot that lies ahead, if it starts before `end`.
    fn next_slot(&mut self, end: i64) -> Option<(i64, Placement)> {
        let gain_db = self.gain_db();
        let spell = self.spell.as_mut()?;
        let clock = self.clock.as_ref()?;
        let earliest = (self.emitter.now() + Emitter::LEAD_SAMPLES + 1) as f64;
        let offset_samples = clock.forecast(earliest).offset_samples;
        let slot = spell.next_slot.max(self.plan.slot_at(earliest + offset_samples).saturating_add(1));
        // The offset hardly changes over a slot, so one step finds where the slot starts.
        let forecast = clock.forecast(self.plan.slot_start(slot) - offset_samples);
        let sample = self.plan.slot_start(slot) - forecast.offset_samples;
        if !(earliest - 1.0..(end + LOOKAHEAD_SAMPLES) as f64).contains(&sample) {
            return None;
        }
        spell.next_slot = slot.checked_add(1)?;
        self.is_settled |= match self.plan.sounding {
            Some(_) => {
                self.soundings >= LEAST_SOUNDINGS && clock.doubt_samples(sample) < PRE_EQUALISED_DOUBT_SAMPLES
            }
            None => self.levels > 0,
        };
        Some((slot, Placement { sample, step: forecast.step, shift_cycles: -forecast.cfo_cycles, gain_db }))
    }

    /// With nothing to send, a frame carries a filler: a terminal that is not measured drifts away.
    /// One that pre-equalises would harm the others before it has settled, and only sounds.
    fn send_slot(
        &mut self,
        slot: i64,
        placement: Placement,
        user: usize,
        transfer: TransferId,
        outbox: &mut Outbox,
    ) -> Result<()> {
        let sounds = self.plan.sounding.is_some() && self.plan.sounding_user(slot) == user;
        let data = if self.is_settled { outbox.next(slot)? } else { None };
        let is_filler = data.is_none();
        let filler = (self.is_settled || self.plan.sounding.is_none()).then(|| {
            self.fillers = self.fillers.wrapping_add(1);
            (Header { seq: self.fillers, test_pattern: true, ..Header::default() }, &[][..])
        });
        let packet =
            data.or(filler).map(|(header, payload)| (Header { transfer: Some(transfer), ..header }, payload));
        if packet.is_none() && !sounds {
            return Ok(());
        }
        if let Some(spell) = &mut self.spell {
            spell.note(Sent { slot, placement, tag: packet.map(|(header, _)| tag(header.seq, is_filler)) });
        }
        self.emitter.place(self.bursts.slot(user, packet, sounds), placement);
        let arrival = self.plan.slot_start(slot);
        self.aim = Some(Aim { sample: placement.sample, arrival, shift_cycles: placement.shift_cycles });
        Ok(())
    }
}
