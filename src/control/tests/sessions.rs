use super::plan;
use super::wire::{spoilt, stored_datagrams, stored_key};
use crate::control::base::{Base, Heard};
use crate::control::message::{Message, Phase, Report, Sighting};
use crate::control::probe::CHIRP_SAMPLES;
use crate::control::wire::Envelope;
use crate::control::{Content, Plan, Terminal, Wishes};
use crate::dsp::{Complex32, ZERO, random, to_db, vector};
use crate::{Error, Result};
use std::net::{Ipv4Addr, SocketAddr};

const RATE: usize = 2_000_000;
const BLOCK_SAMPLES: usize = 20_000;

fn address(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

fn terminal(plan: &Plan, user: Option<usize>, seed: u64) -> Terminal {
    let wishes = Wishes { user, carrier_hz: 915e6, queue_seconds: None, seed };
    Terminal::new(plan, &wishes, Content::pattern(plan.layout().codec.payload_bytes()))
}

/// Lets the two talk until neither has more to say, and returns all that the terminal said.
fn talk(base: &mut Base, terminal: &mut Terminal, port: u16) -> Result<Vec<Envelope>> {
    let mut said = Vec::new();
    loop {
        let answers: Vec<_> = base.take_outgoing().filter(|(to, _)| *to == address(port)).collect();
        answers.into_iter().try_for_each(|(_, envelope)| terminal.hear(envelope))?;
        let before = said.len();
        said.extend(terminal.take_outgoing());
        if said.len() == before {
            return Ok(said);
        }
        said[before..].iter().for_each(|envelope| base.hear(address(port), envelope.clone()));
    }
}

fn join(base: &mut Base, terminal: &mut Terminal, port: u16) -> Result<Vec<Envelope>> {
    terminal.knock();
    talk(base, terminal, port)
}

fn emit(terminal: &mut Terminal) -> Vec<Complex32> {
    let mut block = vec![ZERO; BLOCK_SAMPLES];
    terminal.emit(&mut block).unwrap();
    block
}

fn pass(base: &mut Base, seconds: usize) {
    base.take_heard(&Heard { now: (seconds * RATE) as i64, ..Heard::default() });
}

fn states(base: &Base) -> Vec<(usize, &'static str)> {
    base.states().iter().map(|it| (it.user, it.state)).collect()
}

fn refusal(outcome: Result<Vec<Envelope>>) -> String {
    outcome.map_err(|cause: Error| cause.to_string()).unwrap_err()
}

#[test]
fn a_free_user_is_given_and_a_taken_one_refused_unless_its_holder_has_died() {
    let plan = plan(&[]);
    let mut base = Base::new(&plan, true, 1);
    let mut terminals = [Some(0), None, Some(1), Some(0)].map({
        let mut seed = 0;
        move |user| {
            seed += 1;
            terminal(&plan, user, seed)
        }
    });
    for (port, terminal) in (1..).zip(&mut terminals) {
        join(&mut base, terminal, port).unwrap();
    }
    assert_eq!(terminals.each_ref().map(Terminal::user), [Some(0), Some(1), None, None]);

    // The holder of user 1 speaks again, and that of user 0 never does.
    emit(&mut terminals[1]);
    talk(&mut base, &mut terminals[1], 2).unwrap();
    assert!(refusal(join(&mut base, &mut terminals[2], 3)).contains("user 1 is taken"));
    pass(&mut base, 2);
    join(&mut base, &mut terminals[3], 4).unwrap();
    assert_eq!(terminals[3].user(), Some(0));
    pass(&mut base, 4);
    assert_eq!(states(&base), [(0, "waiting"), (1, "lost")]);
}

#[test]
fn other_settings_are_refused_by_name() {
    let mut base = Base::new(&plan(&[]), true, 1);
    for (seed, (assignment, reason)) in (1..).zip([
        ("users=8", "users is 8 at the terminal and 4 at the base station"),
        ("link.code=3/4", "link.code is 3/4 at the terminal and 1/2"),
        ("frame.symbols=16", "coded_bits is 3584 at the terminal and 7168"),
    ]) {
        let message = refusal(join(&mut base, &mut terminal(&plan(&[assignment]), None, seed), 1));
        assert!(message.contains(reason), "{message}");
    }
    assert_eq!(states(&base), []);
}

#[test]
fn a_terminals_messages_played_again_take_no_seat_and_end_no_session() {
    let plan = plan(&[]);
    let (mut base, mut first) = (Base::new(&plan, true, 1), terminal(&plan, Some(2), 1));
    let mut recorded = join(&mut base, &mut first, 1).unwrap();
    first.leave();
    recorded.extend(talk(&mut base, &mut first, 1).unwrap());
    let play = |base: &mut Base| {
        recorded.iter().for_each(|envelope| base.hear(address(1), envelope.clone()));
        assert!(base.take_outgoing().all(|(_, answer)| matches!(answer.message, Message::Challenge { .. })));
        states(base)
    };
    assert_eq!(play(&mut base), [(2, "left")]);
    assert_eq!(play(&mut Base::new(&plan, true, 99)), []);
    join(&mut base, &mut terminal(&plan, Some(2), 2), 1).unwrap();
    assert_eq!(play(&mut base), [(2, "waiting")]);
}

#[test]
fn a_terminal_goes_silent_without_its_base_station_whatever_is_played_again() {
    let plan = plan(&[]);
    let (mut base, mut terminal) = (Base::new(&plan, true, 1), terminal(&plan, None, 1));
    let mut recorded = Vec::new();
    terminal.knock();
    for _ in 0..2 {
        terminal.take_outgoing().for_each(|envelope| base.hear(address(1), envelope));
        recorded.extend(base.take_outgoing().map(|(_, envelope)| envelope));
        recorded.iter().for_each(|envelope| terminal.hear(envelope.clone()).unwrap());
    }
    assert_eq!(terminal.phase(), Some(Phase::Ranging));
    let is_loud = |_| {
        recorded.iter().for_each(|envelope| terminal.hear(envelope.clone()).unwrap());
        vector::energy(&emit(&mut terminal)) > 0.0
    };
    let loud: Vec<bool> = (0..2 * RATE / BLOCK_SAMPLES).map(is_loud).collect();
    assert!(loud[0] && !loud[RATE / BLOCK_SAMPLES + 1..].contains(&true));
}

/// A terminal that a scripted base station has put on the grid, and the last report that it had.
fn steered(plan: &Plan, target_db: f32) -> (Terminal, Envelope) {
    let (mut base, mut terminal) = (Base::new(plan, true, 1), terminal(plan, Some(2), 1));
    let session = join(&mut base, &mut terminal, 1).unwrap()[1].session;
    pass(&mut base, 0);
    let Some((_, Envelope { message: Message::Report(report), .. })) = base.take_outgoing().next() else {
        panic!()
    };
    let mut envelope = Envelope { session, count: 10, message: Message::Leave(None) };
    for serial in [1, 2] {
        let start = std::iter::repeat_with(|| (terminal.now(), vector::energy(&emit(&mut terminal))))
            .find(|&(_, energy)| energy > 0.0)
            .map(|(start, _)| start + CHIRP_SAMPLES as i64)
            .unwrap();
        while vector::energy(&emit(&mut terminal)) > 0.0 {}
        let sighting = Some(Sighting { serial, arrival: start as f64, cfo_hz: 0.0, level_db: -60.0 });
        envelope.count += 1;
        envelope.message = Message::Report(Report { sighting, target_db: Some(target_db), ..report.clone() });
        terminal.hear(envelope.clone()).unwrap();
    }
    assert_eq!(terminal.phase(), Some(Phase::Settling));
    (terminal, envelope)
}

#[test]
fn no_target_raises_a_terminal_above_its_users_gain() {
    let (mut terminal, _) = steered(&plan(&[]), 200.0);
    let blocks: Vec<_> = (0..8).map(|_| emit(&mut terminal)).collect();
    let power = f64::from(vector::energy(&blocks[2..].concat())) / (6 * BLOCK_SAMPLES) as f64;
    // A quarter of the power of all four users from one radio.
    assert!(to_db(power / (0.2 * 0.2 / 4.0)).abs() < 0.1, "{power}");
}

#[test]
fn a_radio_takes_the_coarse_gain_and_the_sum_never_passes_its_users() {
    let plan = plan(&[]);
    let wishes = Wishes { user: None, carrier_hz: 915e6, queue_seconds: Some(0.02), seed: 1 };
    let (mut base, mut terminal) =
        (Base::new(&plan, true, 1), Terminal::new(&plan, &wishes, Content::pattern(436)));
    join(&mut base, &mut terminal, 1).unwrap();
    let (mut backoff_db, mut silent_blocks, mut levels_db) = (0.0, 2, Vec::new());
    for block in 0..130 {
        base.take_heard(&Heard { now: (block * BLOCK_SAMPLES) as i64, ..Heard::default() });
        talk(&mut base, &mut terminal, 1).unwrap();
        let back_off = |db: f64| {
            assert!(silent_blocks >= 2, "the radio's queue still holds a probe");
            backoff_db = db.floor();
            Ok(backoff_db)
        };
        terminal.adjust(back_off).unwrap();
        let samples = emit(&mut terminal);
        if silent_blocks > 0 && vector::energy(&samples) > 0.0 {
            let magnitude = f64::from(samples[BLOCK_SAMPLES / 2].norm());
            assert!((0.009..0.21).contains(&magnitude), "{magnitude} is no level for 8 bits");
            levels_db.push((2.0 * to_db(magnitude / 0.1) - backoff_db).round());
        }
        silent_blocks = if vector::energy(&samples) > 0.0 { 0 } else { silent_blocks + 1 };
    }
    assert_eq!(levels_db[..10], [-45.0, -39.0, -33.0, -27.0, -21.0, -15.0, -9.0, -3.0, 0.0, 0.0]);
}

#[test]
fn spoilt_messages_within_a_session_cause_no_panic_and_no_excess() {
    let (key, plan, mut rng) = (stored_key(), plan(&["frame.symbols=2"]), random::stream(1, &[]));
    let mut heard = 0;
    for _ in 0..12 {
        let (mut terminal, mut last) = steered(&plan, 0.0);
        let Message::Report(seat) = last.message.clone() else { panic!() };
        let mut base = Base::new(&plan, true, 1);
        let session = join(&mut base, &mut self::terminal(&plan, None, 2), 1).unwrap()[1].session;
        for (round, datagram) in stored_datagrams().iter().cycle().take(1500).enumerate() {
            let Ok(Envelope { mut message, .. }) = key.open(&spoilt(&key, datagram, &mut rng)) else {
                continue;
            };
            last.count += 1;
            base.hear(address(1), Envelope { session, count: last.count, message: message.clone() });
            base.take_heard(&Heard { now: round as i64 * 1000, ..Heard::default() });
            assert!(base.take_outgoing().all(|(_, answer)| key.open(&key.seal(&answer)).is_ok()));

            match &mut message {
                Message::Report(report) => {
                    (report.user, report.ledger, report.transfer) = (seat.user, seat.ledger, seat.transfer);
                    let slot = terminal.now() / plan.slot_samples() as i64 - 1;
                    report.heard = Some(slot);
                    report.measurements.iter_mut().take(1).for_each(|it| (it.slot, it.tag) = (slot, None));
                }
                Message::Channel(_) => {}
                _ => continue,
            }
            terminal.hear(Envelope { message, ..last }).unwrap();
            let mut block = [ZERO; 2000];
            terminal.emit(&mut block).unwrap();
            assert!(vector::energy(&block) / 2000.0 < 0.025);
            assert!(terminal.take_outgoing().all(|said| key.open(&key.seal(&said)).is_ok()));
            heard += 1;
        }
    }
    assert!(heard > 300, "{heard}");
}
