//! A sandbox in which SoapySDR finds the virtual radio and no other driver.

use crate::support::{Dice, Sandbox, json_lines, of_type};
use serde_json::Value;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

/// Holds `modules/` with our module alone, and an empty `root/`. It is named after the sources, so
/// that the module is compiled once for each version of them.
static INSTALLATION: LazyLock<PathBuf> = LazyLock::new(|| {
    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("hw/virtual");
    let mut files: Vec<_> = fs::read_dir(&sources).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    let text: Vec<u8> = files.iter().flat_map(|file| fs::read(file).unwrap()).collect();
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("radio-{:08x}", crc32fast::hash(&text)));
    let module = folder.join("modules/libtutti_virtual.so");
    if !module.exists() {
        fs::create_dir_all(folder.join("modules")).unwrap();
        fs::create_dir_all(folder.join("root")).unwrap();
        let draft = folder.join(format!("draft-{}", std::process::id()));
        let mut compiler = Command::new("g++");
        compiler.args(["-std=c++17", "-O3", "-shared", "-fPIC"]).arg(sources.join("module.cpp"));
        let status = compiler.arg("-o").arg(&draft).arg("-lSoapySDR").status().expect("g++ is needed");
        assert!(status.success(), "the virtual radio does not compile");
        fs::rename(draft, module).unwrap();
    }
    folder
});

/// `--radio` for an unpaced `model` on the lab's air, which may have more arguments behind it.
pub fn radio(model: &str) -> String {
    format!("driver=tutti_virtual,paced=false,air=air,model={model}")
}

/// The transmit gain at which the virtual air neither amplifies nor attenuates.
pub fn unity_gain_db(model: &str) -> i32 {
    match model.split(',').next() {
        Some("usrp" | "pluto") => 40,
        Some("limesdr" | "limesuiteng") => 30,
        Some("bladerf") => -50,
        _ => 20,
    }
}

/// The only line of its type.
pub fn line<'a>(lines: &'a [Value], kind: &str) -> &'a Value {
    let [only] = of_type(lines, kind)[..] else { panic!("not one {kind} line") };
    only
}

pub fn assert_no_packet_comes_twice(lines: &[Value]) {
    let intact = of_type(lines, "frame").into_iter().filter(|frame| frame["crc_ok"] == true);
    let mut packets: Vec<_> = intact.map(|frame| (frame["user"].as_u64(), frame["seq"].as_u64())).collect();
    packets.sort();
    assert!(packets.windows(2).all(|pair| pair[0] != pair[1]));
}

pub struct Lab {
    pub sandbox: Sandbox,
    environment: Vec<(String, OsString)>,
}

impl Lab {
    /// Flags that send the lab's files: 20 packets, 9, one and an empty one.
    pub const SEND_ALL: &str = "--send 0 --send 1 --send 2 --send 3";

    /// With a file for each of four users, named by its number.
    pub fn new() -> Self {
        Self::with_modules_in(&INSTALLATION)
    }

    /// SoapySDR finds what is in `modules/` of this folder, and nothing in its empty `root/`.
    pub fn with_modules_in(folder: &Path) -> Self {
        let sandbox = Sandbox::new();
        let mut dice = Dice::new(4);
        for (user, bytes) in [8500, 3600, 1, 0].into_iter().enumerate() {
            sandbox.write(&user.to_string(), dice.bytes(bytes));
        }
        let mut lab = Self { sandbox, environment: Vec::new() };
        lab.set("SOAPY_SDR_ROOT", folder.join("root"));
        lab.set("SOAPY_SDR_PLUGIN_PATH", folder.join("modules"));
        lab
    }

    /// Sets an environment variable for every command.
    pub fn set(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.environment.push((name.to_owned(), value.as_ref().to_owned()));
    }

    pub fn environment(&self) -> Vec<(String, OsString)> {
        self.environment.clone()
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.sandbox.command(&format!("{arguments} --json"));
        command.envs(self.environment());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// Runs a command that must succeed, and returns its JSON lines.
    pub fn run(&self, arguments: &str) -> Vec<Value> {
        let output = self.command(arguments).output().unwrap();
        assert!(output.status.success(), "tutti {arguments}: {}", String::from_utf8_lossy(&output.stderr));
        json_lines(&output.stdout)
    }

    /// Runs a command that must fail, and returns its error and its JSON lines.
    pub fn fail(&self, arguments: &str) -> (String, Vec<Value>) {
        let output = self.command(arguments).output().unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        let error = log.lines().last().unwrap_or_default();
        assert!(
            matches!(output.status.code(), Some(1 | 2)) && error.starts_with("error: "),
            "{arguments}: {log}"
        );
        (error.to_owned(), json_lines(&output.stdout))
    }

    /// Puts a burst on the air, where it stays for any receiver.
    pub fn transmit(&self, model: &str, flags: &str) -> Vec<Value> {
        self.run(&format!("tx ofdma --radio {} --gain {} {flags}", radio(model), unity_gain_db(model)))
    }

    pub fn receive(&self, model: &str, flags: &str) -> Vec<Value> {
        self.run(&format!("rx ofdma --radio {} --out-dir got --force {flags}", radio(model)))
    }

    pub fn has_arrived(&self, user: usize) -> bool {
        let received = fs::read(self.sandbox.path(&format!("got/user-{user}.bin")));
        received.is_ok_and(|bytes| bytes == self.sandbox.read(&user.to_string()))
    }

    pub fn assert_all_arrived(&self) {
        assert_eq!([0, 1, 2, 3].map(|user| self.has_arrived(user)), [true; 4]);
    }
}
