//! Running the program as a user would, in a folder of its own.

use serde_json::Value;
use std::path::PathBuf;
use std::process::{Command, Output};
use tutti::Complex32;

pub struct Sandbox(tempfile::TempDir);

impl Sandbox {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap_or_else(|cause| panic!("{name}: {cause}"))
    }

    pub fn write_samples(&self, name: &str, samples: &[Complex32]) {
        self.write(
            name,
            samples.iter().flat_map(|x| [x.re, x.im]).flat_map(f32::to_le_bytes).collect::<Vec<_>>(),
        );
    }

    pub fn read_samples(&self, name: &str) -> Vec<Complex32> {
        let parts: Vec<f32> = self.read(name).as_chunks().0.iter().copied().map(f32::from_le_bytes).collect();
        parts.as_chunks().0.iter().map(|&[re, im]| Complex32::new(re, im)).collect()
    }

    /// `tutti` with `arguments`, which are split at white space.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tutti"));
        command.args(arguments.split_whitespace()).current_dir(self.0.path());
        command
    }

    /// Runs a command that must succeed.
    pub fn run(&self, arguments: &str) -> Output {
        let output = self.command(arguments).output().unwrap();
        assert!(output.status.success(), "tutti {arguments}: {}", String::from_utf8_lossy(&output.stderr));
        output
    }

    /// Runs a command with `--json`, and returns its lines.
    pub fn json(&self, arguments: &str) -> Vec<Value> {
        json_lines(&self.run(&format!("{arguments} --json")).stdout)
    }

    /// Runs a command with JSON output, and sends it Ctrl-C after its first line of type `cue`.
    #[cfg(unix)]
    pub fn interrupt(&self, arguments: &str, cue: &str) -> (Option<i32>, Vec<Value>) {
        use std::io::{BufRead, BufReader};
        let mut child = self.command(arguments).stdout(std::process::Stdio::piped()).spawn().unwrap();
        let mut lines: Vec<Value> = Vec::new();
        let mut cued = false;
        for line in BufReader::new(child.stdout.take().unwrap()).lines() {
            lines.push(serde_json::from_str(&line.unwrap()).unwrap());
            if !cued && lines[lines.len() - 1]["type"] == cue {
                cued = Command::new("sh")
                    .args(["-c", &format!("kill -INT {}", child.id())])
                    .status()
                    .unwrap()
                    .success();
            }
        }
        (child.wait().unwrap().code(), lines)
    }

    /// Runs a command that must be refused, and returns its one line of error.
    pub fn refusal(&self, arguments: &str) -> String {
        let output = self.command(arguments).output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(
            matches!(output.status.code(), Some(1 | 2)),
            "tutti {arguments}: {}: {message}",
            output.status
        );
        assert!(
            message.starts_with("error: ") && message.lines().count() == 1,
            "tutti {arguments}: {message}"
        );
        message
    }
}

pub fn json_lines(stdout: &[u8]) -> Vec<Value> {
    str::from_utf8(stdout).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub fn of_type<'a>(lines: &'a [Value], kind: &str) -> Vec<&'a Value> {
    lines.iter().filter(|line| line["type"] == kind).collect()
}

/// The sum of one count over the users of a run's summary.
pub fn total(lines: &[Value], field: &str) -> u64 {
    of_type(lines, "summary")[0]["users"]
        .as_array()
        .unwrap()
        .iter()
        .map(|user| user[field].as_u64().unwrap())
        .sum()
}

/// One field of one receiver's points in a sweep, in order.
pub fn curve(lines: &[Value], receiver: &str, field: &str) -> Vec<f64> {
    let points = of_type(lines, "point").into_iter().filter(|point| point["receiver"] == receiver);
    points.map(|point| point[field].as_f64().unwrap_or_else(|| panic!("no {field} in {point}"))).collect()
}

/// The Eb/N0 at which one receiver's curve crosses the sweep's target BER.
pub fn crossing_db(lines: &[Value], receiver: &str) -> f64 {
    let crossing = of_type(lines, "crossing").into_iter().find(|line| line["receiver"] == receiver).unwrap();
    crossing["ebn0_db"]
        .as_f64()
        .unwrap_or_else(|| panic!("{receiver} has {:?}", curve(lines, receiver, "ber")))
}

/// Seeded randomness that owes nothing to the crate under test.
pub struct Dice(rand_xoshiro::Xoshiro256StarStar);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(rand::SeedableRng::seed_from_u64(seed))
    }

    pub fn between(&mut self, low: f64, high: f64) -> f64 {
        rand::RngExt::random_range(&mut self.0, low..high)
    }

    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        (0..len).map(|_| self.between(0.0, 256.0) as u8).collect()
    }

    /// Circular Gaussian of unit power.
    pub fn gaussian(&mut self) -> Complex32 {
        let radius = (-self.between(f64::MIN_POSITIVE, 1.0).ln()).sqrt();
        Complex32::from_polar(radius as f32, self.between(0.0, std::f64::consts::TAU) as f32)
    }
}
