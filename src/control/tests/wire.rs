use crate::control::message::*;
use crate::control::wire::{Envelope, Key, MAX_DATAGRAM_BYTES, Rejection};
use crate::dsp::random::{self, Rng};
use rand::RngExt;
use std::path::Path;

const HEADER_BYTES: usize = 22;
const CODE_BYTES: usize = 32;

fn stored(name: &str) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/control/v1").join(name)
}

pub fn stored_key() -> Key {
    Key::read(&stored("example.key")).unwrap()
}

/// They were made from the manual's page by `make.py`, with Python's `hmac`.
pub fn stored_datagrams() -> Vec<Vec<u8>> {
    let byte = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits).unwrap(), 16).unwrap();
    let text = std::fs::read_to_string(stored("datagrams.hex")).unwrap();
    text.lines().map(|line| line.as_bytes().chunks(2).map(byte).collect()).collect()
}

#[test]
fn the_stored_datagrams_are_read_and_written_byte_for_byte() {
    let (key, datagrams) = (stored_key(), stored_datagrams());
    let envelopes: Vec<_> = datagrams.iter().map(|datagram| key.open(datagram).unwrap()).collect();
    assert_eq!(envelopes.iter().map(|envelope| key.seal(envelope)).collect::<Vec<_>>(), datagrams);
    assert_eq!(envelopes.len(), 9);
    assert_eq!(envelopes[0], Envelope { session: 0, count: 0, message: Message::Hello { nonce: 1234567 } });
    let Envelope { session: 0x0102_0304_0506_0708, count: 2, message: Message::Report(report) } =
        &envelopes[4]
    else {
        panic!("{:?}", envelopes[4])
    };
    let measurement = Measurement {
        slot: 4810,
        tag: Some(36),
        late_samples: Some(-0.25),
        cfo_hz: Some(12.5),
        level_db: Some(-21.5),
    };
    assert_eq!(report.measurements[0], measurement);
    let written: Vec<_> = (15..24).filter(|&seq| report.receipt.has(seq)).collect();
    assert_eq!(written, [15, 16, 18, 20, 21]);
}

#[test]
fn a_changed_cut_or_foreign_datagram_is_dropped() {
    let (key, datagram) = (stored_key(), &stored_datagrams()[0]);
    for bit in 0..8 * datagram.len() {
        let mut changed = datagram.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        let expected = match bit / 8 {
            0..5 => Rejection::Foreign,
            5 => Rejection::Version(changed[5]),
            _ => Rejection::Key,
        };
        assert_eq!(key.open(&changed), Err(expected));
    }
    assert!((0..datagram.len()).all(|len| key.open(&datagram[..len]).is_err()));
    assert_eq!(Key::none().open(datagram), Err(Rejection::Key));
    let mut long = datagram[..datagram.len() - CODE_BYTES].to_vec();
    long.resize(MAX_DATAGRAM_BYTES, b' ');
    assert_eq!(key.open(&key.sign(long)), Err(Rejection::Foreign));
}

#[test]
fn the_longest_messages_fit_a_datagram() {
    let (slot, real) = (-(1 << 40), -1.234_567_8e-5);
    let measurement = Measurement {
        slot,
        tag: Some(u16::MAX),
        late_samples: Some(real),
        cfo_hz: Some(real),
        level_db: Some(real),
    };
    let report = Report {
        user: 255,
        ledger: u64::MAX,
        transfer: u16::MAX,
        receipt: Receipt::new(u32::MAX.into(), &[true; WINDOW_PACKETS]),
        epoch: u32::MAX,
        judged: slot,
        heard: Some(slot),
        astray: Some(slot),
        measurements: vec![measurement; MAX_MEASUREMENTS],
        sighting: Some(Sighting { serial: 15, arrival: -1e15 / 3.0, cfo_hz: -1e-3 / 3.0, level_db: real }),
        air_db: real,
        target_db: Some(real),
        ..Report::default()
    };
    let channel = Channel { soundings: u32::MAX, snr_db: real, taps: vec![(8191, -999, -999); MAX_TAPS] };
    for message in [Message::Report(report), Message::Channel(channel)] {
        let envelope = Envelope { session: 1, count: 1, message };
        assert_eq!(Key::none().open(&Key::none().seal(&envelope)), Ok(envelope));
    }
}

/// `datagram` with its body spoilt, and signed again: what a broken peer that has the key might send.
pub fn spoilt(key: &Key, datagram: &[u8], rng: &mut Rng) -> Vec<u8> {
    const VALUES: [&str; 14] = [
        "0",
        "1",
        "-1",
        "255",
        "65535",
        "17592186044416",
        "-17592186044416",
        "18446744073709551615",
        "8e15",
        "-99999",
        "1e38",
        "1e300",
        "1e-44",
        "null",
    ];
    let mut body = datagram[HEADER_BYTES..datagram.len() - CODE_BYTES].to_vec();
    for _ in 0..rng.random_range(1..4) {
        let at = rng.random_range(0..body.len());
        let is_numeric = |byte: &u8| byte.is_ascii_digit() || b"-.".contains(byte);
        match (rng.random_range(0..10), body[at..].iter().position(is_numeric)) {
            (0, _) | (_, None) => body[at] = rng.random(),
            (1, _) => body.truncate(at + 1),
            (2, _) => drop(body.splice(at..at, vec![b'['; rng.random_range(0..400)])),
            (_, Some(skipped)) => {
                let start =
                    body[..at + skipped].iter().rposition(|byte| !is_numeric(byte)).map_or(0, |it| it + 1);
                let end = start + body[start..].iter().take_while(|byte| is_numeric(byte)).count();
                drop(body.splice(start..end, VALUES[rng.random_range(0..VALUES.len())].bytes()));
            }
        }
    }
    key.sign([&datagram[..HEADER_BYTES], &body].concat())
}

#[test]
fn whatever_the_parser_accepts_is_in_range_and_survives_another_trip() {
    let (key, datagrams, mut rng) = (stored_key(), stored_datagrams(), random::stream(1, &[]));
    let mut accepted = 0;
    for datagram in datagrams.iter().cycle().take(9000) {
        if let Ok(envelope) = key.open(&spoilt(&key, datagram, &mut rng)) {
            assert_eq!(key.open(&key.seal(&envelope)), Ok(envelope));
            accepted += 1;
        }
    }
    assert!((1000..8000).contains(&accepted), "{accepted}");
}
