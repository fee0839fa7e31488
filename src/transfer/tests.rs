use super::*;
use crate::dsp::random;
use crate::link::{Header, TransferId};
use rand::RngExt;
use rand::seq::SliceRandom;
use std::collections::BTreeMap;

/// Packets of one byte each.
type Packets = Vec<(Header, u8)>;

/// The packets `seqs` of the transfer of `text`.
fn packets(text: &str, identity: Option<u16>, seqs: impl IntoIterator<Item = u32>) -> Packets {
    let packet = |seq: u32| {
        let last = seq as usize + 1 == text.len();
        let header = Header { seq, last, transfer: identity.map(TransferId), ..Header::default() };
        (header, text.as_bytes()[seq as usize])
    };
    seqs.into_iter().map(packet).collect()
}

struct Outcome {
    /// By name, with `.` for a zero.
    files: BTreeMap<String, String>,
    events: Vec<Event>,
    broken: u64,
}

impl Outcome {
    /// In the order in which they began.
    fn texts(&self) -> Vec<&str> {
        let mut files: Vec<_> = self.files.iter().collect();
        files.sort_by_key(|(name, _)| (name.len(), *name));
        files.into_iter().map(|(_, text)| text.as_str()).collect()
    }
}

/// Also checks that a run without files comes to the same verdict.
fn deliver(runs: &[Packets]) -> Outcome {
    let folder = tempfile::tempdir().unwrap();
    let [(events, broken), unwritten] = [Some(folder.path()), None].map(|folder| {
        let mut delivery = Delivery::create(folder, 1, 1, false).unwrap();
        for &(header, byte) in runs.iter().flatten() {
            delivery.add(0, header, &[byte]).unwrap();
            delivery.report_overdue();
        }
        delivery.close().unwrap();
        (delivery.take_notices().iter().map(|notice| notice.event).collect::<Vec<_>>(), delivery.broken())
    });
    assert_eq!((&events, broken), (&unwritten.0, unwritten.1));
    let files = std::fs::read_dir(folder.path()).unwrap().flatten().map(|entry| {
        let text = std::fs::read_to_string(entry.path()).unwrap().replace('\0', ".");
        (entry.file_name().into_string().unwrap(), text)
    });
    Outcome { files: files.collect(), events, broken }
}

#[test]
fn named_transfers_come_out_whole_however_their_packets_are_repeated_and_mixed() {
    let texts = ["abcdefghij", "ABCDEFGHIJ", "abcdefgXY", "z"];
    for seed in 0..30 {
        let mut rng = random::stream(seed, &[]);
        let mut all = Packets::new();
        for (text, identity) in texts.into_iter().zip(1..) {
            let count = text.len() as u32;
            let repeats: Vec<_> = (0..10).map(|_| rng.random_range(0..count)).collect();
            all.extend(packets(text, Some(identity), (0..count).chain(repeats)));
        }
        all.shuffle(&mut rng);
        let outcome = deliver(&[all]);
        assert!(
            outcome.files.len() == 4 && texts.iter().all(|text| outcome.texts().contains(text)),
            "{seed}"
        );
        assert_eq!(outcome.broken, 0);
    }
}

#[test]
fn a_transfer_that_is_cut_off_is_not_continued_by_another() {
    let outcome = deliver(&[packets("abcdef", Some(1), 0..3), packets("ABCDEF", Some(2), 3..6)]);
    assert_eq!((outcome.texts(), outcome.broken), (vec!["abc", "...DEF"], 2));
    assert_eq!(outcome.events, [Event::Another, Event::EndMissing, Event::Missing { packets: 3, bytes: 3 }]);
}

#[test]
fn old_and_reordered_packets_leave_one_file_in_either_version() {
    let orders: [&[u32]; 7] = [
        &[0, 1, 2, 0, 1, 3, 4, 5],
        &[0, 1, 4, 3, 2, 5],
        &[1, 0, 0, 2, 3, 4, 5],
        &[0, 1, 2, 3, 5, 4],
        &[0, 1, 2, 3, 4, 5, 3, 4, 5, 5],
        &[0, 2, 3, 5, 0, 1, 2, 3, 4, 5],
        &[5, 4, 3, 2, 1, 0],
    ];
    for (order, identity) in orders.into_iter().flat_map(|order| [(order, None), (order, Some(9))]) {
        let outcome = deliver(&[packets("abcdef", identity, order.iter().copied())]);
        assert_eq!((outcome.texts(), outcome.broken), (vec!["abcdef"], 0), "{order:?} {identity:?}");
        assert!(identity.is_none() || outcome.events.is_empty(), "{order:?}");
    }
}

#[test]
fn transfers_that_begin_alike_under_one_identity_or_none_are_both_whole() {
    for identity in [None, Some(9)] {
        for second in ["abcXYZ", "abc", "abcdefgh", "Xbcdef"] {
            let again = packets(second, identity, 0..second.len() as u32);
            assert_eq!(deliver(&[packets("abcdef", identity, 0..6), again]).texts(), ["abcdef", second]);
        }
    }
}

#[test]
fn version_1_keeps_apart_what_it_can_and_says_where_it_cannot() {
    let first = |seqs| packets("abcdef", None, seqs);
    let second = |seqs| packets("ABCDEF", None, seqs);
    assert_eq!(deliver(&[first(3..6), second(0..6)]).texts(), ["...def", "ABCDEF"]);
    assert_eq!(deliver(&[first(3..6), second(0..2)]).texts(), ["...def", "AB"]);
    assert_eq!(deliver(&[first(0..6), first(0..6)]).texts(), ["abcdef"; 2]);
    assert_eq!(
        deliver(&[first(0..6), second(0..2), first(2..6), second(2..6)]).texts(),
        ["abcdef", "ABCDEF"]
    );
    assert!(deliver(&[first(0..2), second(4..6)]).events.contains(&Event::Doubtful));
    assert_eq!(deliver(&[first(0..3), second(3..6)]).events, [Event::Unnamed]);
}

#[test]
fn a_far_packet_gets_a_file_of_its_own_and_the_transfer_goes_on() {
    for identity in [None, Some(9)] {
        let far = |seq, byte| (Header { seq, transfer: identity.map(TransferId), ..Header::default() }, byte);
        let rogues = vec![far(u32::MAX - 1, b'y'), far(u32::MAX, b'z')];
        let outcome = deliver(&[packets("abcd", identity, 0..2), rogues, packets("abcd", identity, 2..4)]);
        assert_eq!(outcome.files["user-0.bin"], "abcd");
        assert_eq!(outcome.files["user-0.from-4294967294.bin"], "yz");
        assert!(outcome.events.contains(&Event::Jump) && outcome.broken == 1);
        assert!(outcome.files.keys().all(|name| sorter::is_user_file(name)));
    }
}

#[test]
fn many_small_jumps_meet_the_same_limit() {
    let mut delivery = Delivery::create(None, 1, 1 << 10, false).unwrap();
    for step in 0..3 {
        let header = Header { seq: step * 600_000, transfer: Some(TransferId(1)), ..Header::default() };
        delivery.add(0, header, &[0; 1 << 10]).unwrap();
        assert_eq!(delivery.heard(), 1 + u64::from(step == 2));
    }
}

#[test]
fn a_hole_is_reported_once_and_so_is_the_packet_that_fills_it() {
    let text = "x".repeat(100);
    let outcome = deliver(&[packets(&text, Some(1), (1..100).chain([0]))]);
    assert_eq!(outcome.events, [Event::Missing { packets: 1, bytes: 1 }, Event::Recovered { bytes: 1 }]);
    assert_eq!(outcome.broken, 0);
}

#[test]
fn a_short_packet_before_the_last_is_reported_at_once() {
    let mut delivery = Delivery::create(None, 1, 4, false).unwrap();
    delivery.add(0, Header::default(), b"a").unwrap();
    let notice = &delivery.take_notices()[0];
    assert_eq!((notice.event, notice.offset_bytes), (Event::Short { bytes: 3 }, 1));
    delivery.add(0, Header { seq: 1, last: true, ..Header::default() }, b"b").unwrap();
    assert_eq!(delivery.broken(), 1);
}

#[test]
fn only_packets_that_never_came_count_as_lost() {
    for identity in [None, Some(9)] {
        for (order, lost) in [(&[0, 1, 2, 0, 3][..], 0), (&[0, 3, 1, 5], 2), (&[2, 3, 5, 3, 5], 1)] {
            let mut losses = Losses::default();
            packets("abcdef", identity, order.iter().copied())
                .iter()
                .for_each(|&(header, _)| losses.add(header));
            assert_eq!(losses.between(), lost, "{order:?}");
            assert_eq!(losses.open_end(), (!order.contains(&5)).then_some(3));
        }
    }
}
