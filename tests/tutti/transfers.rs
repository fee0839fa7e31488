//! Transfers from `tx` to the users' files: identity, order, `--strict` and missing ends.

use crate::support::{Dice, Sandbox, json_lines, of_type, total};
use tutti::Complex32;

const FRAME_SAMPLES: usize = 20224;
const PAYLOAD_BYTES: usize = 436;

/// The frames in which user 0 sends `message`.
fn frames(sandbox: &Sandbox, message: &[u8], flags: &str) -> Vec<Vec<Complex32>> {
    sandbox.write("message", message);
    sandbox.run(&format!("tx ofdma --send message {flags} --out air.cf32 --force"));
    sandbox.read_samples("air.cf32").chunks_exact(FRAME_SAMPLES).map(<[_]>::to_vec).collect()
}

fn status(sandbox: &Sandbox, arguments: &str) -> Option<i32> {
    sandbox.command(arguments).output().unwrap().status.code()
}

#[test]
fn two_files_that_differ_only_at_their_ends_never_become_one() {
    let sandbox = Sandbox::new();
    let first = Dice::new(1).bytes(4 * PAYLOAD_BYTES);
    let second = [&first[..3 * PAYLOAD_BYTES], &[7; PAYLOAD_BYTES]].concat();
    let spliced = |flags| {
        [&frames(&sandbox, &first, flags)[..2], &frames(&sandbox, &second, flags)[3..]].concat().concat()
    };

    sandbox.write_samples("mixed.cf32", &spliced(""));
    assert_eq!(status(&sandbox, "rx ofdma mixed.cf32 --out-dir got --strict"), Some(3));
    assert_eq!(sandbox.read("got/user-0.bin"), first[..2 * PAYLOAD_BYTES]);
    assert_eq!(sandbox.read("got/user-0.2.bin"), [&[0; 3 * PAYLOAD_BYTES][..], &[7; PAYLOAD_BYTES]].concat());

    sandbox.write_samples("mixed.cf32", &spliced("--set link.air_interface=1"));
    assert_eq!(of_type(&sandbox.json("rx ofdma mixed.cf32 --out-dir old"), "doubt")[0]["seq"], 3);
}

#[test]
fn old_and_reordered_frames_give_one_whole_file_and_no_loss() {
    let sandbox = Sandbox::new();
    let message = Dice::new(2).bytes(5 * PAYLOAD_BYTES - 9);
    for version in [1, 2] {
        let frames = frames(&sandbox, &message, &format!("--set link.air_interface={version}"));
        sandbox.write_samples(
            "shuffled.cf32",
            &[0, 1, 0, 3, 2, 4, 3, 4].map(|seq| frames[seq].clone()).concat(),
        );
        let lines = sandbox.json("rx ofdma shuffled.cf32 --out-dir got --force --strict");
        assert_eq!(sandbox.read("got/user-0.bin"), message);
        assert_eq!(std::fs::read_dir(sandbox.path("got")).unwrap().count(), 1);
        assert!(of_type(&lines, "missing").is_empty() && total(&lines, "frames_lost") == 0);
    }
}

#[test]
fn the_same_file_and_seed_give_the_same_samples_by_name_or_by_redirection() {
    let sandbox = Sandbox::new();
    sandbox.write("message", Dice::new(3).bytes(1000));
    let named = |seed| sandbox.run(&format!("tx ofdma --send message --seed {seed} --out -")).stdout;
    let file = std::fs::File::open(sandbox.path("message")).unwrap();
    let redirected = sandbox.command("tx ofdma --send - --out -").stdin(file).output().unwrap().stdout;
    assert!(named(1) == redirected && named(2) != redirected);
}

#[test]
fn strict_wants_a_packet_and_every_transfer_whole() {
    let sandbox = Sandbox::new();
    let frames = frames(&sandbox, &Dice::new(4).bytes(3 * PAYLOAD_BYTES), "");
    let silence = vec![Complex32::ZERO; FRAME_SAMPLES];
    for (heard, expected) in [(&[0, 1, 2][..], 0), (&[0, 2], 3), (&[1, 2], 3), (&[0, 1], 3), (&[], 3)] {
        let air: Vec<_> = heard.iter().flat_map(|&seq| frames[seq].clone()).chain(silence.clone()).collect();
        sandbox.write_samples("heard.cf32", &air);
        assert_eq!(status(&sandbox, "rx ofdma heard.cf32 --strict --no-probe"), Some(expected), "{heard:?}");
    }
    assert_eq!(status(&sandbox, "rx ofdma heard.cf32 --no-probe"), Some(0));
}

#[test]
fn a_test_pattern_that_fades_out_is_not_shown_as_lossless() {
    let sandbox = Sandbox::new();
    sandbox.run("tx ofdma --frames 8 --out air.cf32");
    let mut air = sandbox.read_samples("air.cf32");
    sandbox.write_samples("cut.cf32", &air[..3 * FRAME_SAMPLES + 999]);
    air[3 * FRAME_SAMPLES..].fill(Complex32::ZERO);
    sandbox.write_samples("faded.cf32", &air);
    for (name, faded) in [("air", false), ("cut", false), ("faded", true)] {
        let output = sandbox.run(&format!("rx ofdma {name}.cf32 --json"));
        assert_eq!(of_type(&json_lines(&output.stdout), "summary")[0]["users"][0]["end_missing"], faded);
        assert_eq!(
            String::from_utf8_lossy(&output.stderr).contains("no last packet came after packet 2"),
            faded
        );
    }
}
