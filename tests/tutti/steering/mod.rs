//! Terminals with clocks of their own, under a base station. Every socket is on 127.0.0.1.

mod pipes;
mod refusals;
mod simulated;

use crate::support::json_lines;
use serde_json::Value;
use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};
use std::thread::JoinHandle;

/// A process that does not outlive a failed test.
pub struct Running(pub Child);

impl Running {
    pub fn start(command: &mut Command) -> Self {
        Self(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    }

    /// Waits, and returns the exit status and standard error.
    pub fn end(&mut self) -> (Option<i32>, String) {
        let mut errors = String::new();
        self.0.stderr.take().unwrap().read_to_string(&mut errors).unwrap();
        (self.0.wait().unwrap().code(), errors)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

/// `rx --listen --json`.
pub struct BaseStation {
    pub process: Running,
    pub address: String,
    output: JoinHandle<Vec<u8>>,
}

impl BaseStation {
    /// Returns once it has told its address.
    pub fn start(command: &mut Command) -> Self {
        let mut process = Running::start(command.stdin(Stdio::piped()));
        let mut stdout = BufReader::new(process.0.stdout.take().unwrap());
        let lines =
            stdout.by_ref().lines().map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
        let address = lines.filter_map(|line| Some(line["address"].as_str()?.to_owned())).next();
        let address = address.unwrap_or_else(|| panic!("{:?}", process.end()));
        let output = std::thread::spawn(move || {
            let mut bytes = Vec::new();
            stdout.read_to_end(&mut bytes).unwrap();
            bytes
        });
        Self { process, address, output }
    }

    /// Ends its input, and returns its other lines.
    pub fn finish(mut self) -> Vec<Value> {
        drop(self.process.0.stdin.take());
        let (status, errors) = self.process.end();
        assert_eq!(status, Some(0), "{errors}");
        json_lines(&self.output.join().unwrap())
    }
}
