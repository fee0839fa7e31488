//! Pipes that stay open and go quiet. Each test waits for output that only a working program gives.

use crate::support::{Dice, Sandbox, json_lines, of_type, total};
use serde_json::Value;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

/// Only ends a test that would hang.
const NEVER: Duration = Duration::from_secs(60);

struct Live {
    child: Child,
    lines: Receiver<Value>,
}

impl Live {
    fn start(sandbox: &Sandbox, arguments: &str) -> Self {
        let mut child =
            sandbox.command(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let stdout = BufReader::new(child.stdout.take().unwrap());
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            stdout.lines().try_for_each(|line| sender.send(serde_json::from_str(&line.unwrap()).unwrap()))
        });
        Self { child, lines }
    }

    /// Writes `bytes`, and waits for `count` lines with the pipe still open.
    fn exchange(&mut self, bytes: &[u8], count: usize) -> Vec<Value> {
        self.child.stdin.as_mut().unwrap().write_all(bytes).unwrap();
        (0..count).map(|_| self.lines.recv_timeout(NEVER).unwrap()).collect()
    }

    fn close(mut self) -> Vec<Value> {
        drop(self.child.stdin.take());
        assert!(self.child.wait().unwrap().success());
        self.lines.iter().collect()
    }
}

/// In a fixed order, since users without a common timing need have none.
fn packets(lines: &[Value]) -> Vec<String> {
    let packet =
        |line: &&Value| ["user", "seq", "payload_hex"].map(|field| line[field].to_string()).join(" ");
    let mut packets: Vec<_> = of_type(lines, "frame").iter().map(packet).collect();
    packets.sort();
    packets
}

#[test]
fn every_complete_frame_comes_out_of_a_quiet_pipe_once() {
    let sandbox = Sandbox::new();
    for preset in ["ofdma", "idma", "oqam", "oqam-async", "ofcdm", "idma-async"] {
        let burst = sandbox.run(&format!("tx {preset} --frames 1 --impair --out -")).stdout;
        sandbox.write("air.cf32", burst.repeat(2));
        let from_file = sandbox.json(&format!("rx {preset} air.cf32"));
        let count = total(&from_file, "frames_ok") as usize / 2;
        assert!(count > 0, "{preset}");

        let mut rx = Live::start(&sandbox, &format!("rx {preset} - --json"));
        let lines = [rx.exchange(&burst, count), rx.exchange(&burst, count), rx.close()].concat();
        assert_eq!(packets(&lines), packets(&from_file), "{preset}");
        assert_eq!(
            of_type(&lines, "summary")[0]["users"],
            of_type(&from_file, "summary")[0]["users"],
            "{preset}"
        );
    }
}

#[test]
fn a_file_and_its_holes_are_known_while_the_pipe_is_open() {
    let sandbox = Sandbox::new();
    let message = Dice::new(1).bytes(3 * 436);
    sandbox.write("message", &message);
    for version in [1, 2] {
        let air = sandbox
            .run(&format!("tx ofdma --send message --set link.air_interface={version} --out -"))
            .stdout;
        let frame_bytes = air.len() / 3;
        let mut rx = Live::start(&sandbox, "rx ofdma - --json --out-dir got --force");
        // Version 1 also has its doubt.
        let lines = rx.exchange(&[&air[..frame_bytes], &air[2 * frame_bytes..]].concat(), 5 - version);
        assert_eq!(of_type(&lines, "missing")[0]["seq"], 1);
        assert_eq!(sandbox.read("got/user-0.bin")[872..], message[872..]);
        assert_eq!(rx.close().len(), 1);
        assert_eq!(std::fs::read_dir(sandbox.path("got")).unwrap().count(), 1);
    }
}

#[cfg(unix)]
#[test]
fn tx_sends_what_a_quiet_pipe_has_given_and_ends_on_the_first_ctrl_c() {
    let sandbox = Sandbox::new();
    let short = "--set frame.symbols=4";
    let mut tx = sandbox.command(&format!("tx ofdma {short} --send - --out -"));
    let mut tx = tx.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut stdin = tx.stdin.take().unwrap();
    stdin.write_all(&[7; 50]).unwrap();
    let mut air = vec![0; 8 * 4000];
    tx.stdout.as_mut().unwrap().read_exact(&mut air).unwrap();

    let kill = std::process::Command::new("sh").args(["-c", &format!("kill -INT {}", tx.id())]).status();
    assert!(kill.unwrap().success());
    let output = tx.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(130));
    sandbox.write("air.cf32", [air, output.stdout].concat());
    assert_eq!(
        total(&json_lines(&sandbox.run(&format!("rx ofdma {short} air.cf32 --json")).stdout), "frames_ok"),
        1
    );
}
