//! Outputs never take the place of an input or of a pipe, and text never lands among samples.
#![cfg(unix)]

use crate::support::{Sandbox, json_lines, of_type};
use std::fs::File;
use std::os::unix::fs::{FileTypeExt, symlink};
use std::process::Command;

const SWEEP: &str = "--ebn0 20 --frames 1 --workers 1";

fn names(sandbox: &Sandbox) -> Vec<String> {
    let entries = std::fs::read_dir(sandbox.path("")).unwrap().flatten();
    let mut names: Vec<_> = entries.map(|entry| entry.file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

fn make_fifo(sandbox: &Sandbox, name: &str) {
    assert!(Command::new("mkfifo").arg(sandbox.path(name)).status().unwrap().success());
}

#[test]
fn nothing_that_a_run_reads_is_overwritten_under_any_name() {
    let sandbox = Sandbox::new();
    sandbox.write("mine.toml", sandbox.run("show ofdma").stdout);
    sandbox.run("tx ofdma --frames 1 --out air.sigmf-meta");
    sandbox.run(&format!("sweep ofdma {SWEEP} --out run.jsonl"));
    std::fs::create_dir(sandbox.path("got")).unwrap();
    std::fs::hard_link(sandbox.path("mine.toml"), sandbox.path("got/user-0.bin")).unwrap();
    std::fs::hard_link(sandbox.path("run.jsonl"), sandbox.path("run.csv")).unwrap();
    symlink("mine.toml", sandbox.path("link.svg")).unwrap();
    let contents =
        || ["mine.toml", "air.sigmf-meta", "air.sigmf-data", "run.jsonl"].map(|name| sandbox.read(name));
    let (contents_before, names_before) = (contents(), names(&sandbox));
    for arguments in [
        &format!("sweep mine.toml {SWEEP} --out mine.toml"),
        &format!("sweep mine.toml {SWEEP} --csv ./mine.toml"),
        &format!("sweep mine.toml {SWEEP} --plot link.svg"),
        "results run.jsonl --csv run.csv",
        "spectrum mine.toml --plot link.svg",
        "tx mine.toml --format cs8 --out mine.toml",
        "tx ofdma --send air.sigmf-meta --out air.sigmf-data",
        "tx ofdma --send mine.toml --send run.jsonl --user 0 --format cs8 --out run.jsonl",
        "rx ofdma air.sigmf-meta --record air.sigmf-data",
        "rx mine.toml air.sigmf-meta --out-dir got",
    ] {
        let message = sandbox.refusal(&format!("{arguments} --force"));
        assert!(message.contains("being read") || message.contains("two purposes"), "{arguments}: {message}");
    }
    for arguments in
        ["rx ofdma - --record air.sigmf-meta --force", "tx ofdma --send - --out air.sigmf-meta --force"]
    {
        let stdin = File::open(sandbox.path("air.sigmf-data")).unwrap();
        assert_eq!(
            sandbox.command(arguments).stdin(stdin).output().unwrap().status.code(),
            Some(1),
            "{arguments}"
        );
    }
    assert!(contents() == contents_before && names(&sandbox) == names_before);
}

#[test]
fn a_dash_is_standard_output_or_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.run("tx ofdma --frames 1 --out air.cf32");
    for flag in ["--record", "--out-dir", "--save-failed"] {
        sandbox.refusal(&format!("rx ofdma air.cf32 {flag} -"));
    }
    for flag in ["--out", "--csv", "--plot"] {
        sandbox.refusal(&format!("sweep ofdma {SWEEP} {flag} -"));
    }
    sandbox.refusal("rx ofdma air.cf32 --out-dir . --record user-0.bin");
    assert_eq!(names(&sandbox), ["air.cf32"]);
}

#[test]
fn no_text_lands_among_samples_however_standard_output_is_named() {
    let sandbox = Sandbox::new();
    let samples = sandbox.run("tx ofdma --frames 1 --out -").stdout;
    symlink("/dev/stdout", sandbox.path("link.cf32")).unwrap();
    for name in ["/dev/stdout", "/dev/fd/1", "link.cf32"] {
        assert!(sandbox.run(&format!("tx ofdma --frames 1 --json --out {name}")).stdout == samples, "{name}");
        sandbox.write("air.cf32", &samples);
        assert!(sandbox.refusal(&format!("rx ofdma air.cf32 --record {name}")).contains("standard output"));
    }
    let file = || File::create(sandbox.path("air.cf32")).unwrap();
    assert!(
        sandbox
            .command("tx ofdma --frames 1 --out air.cf32 --force")
            .stdout(file())
            .output()
            .unwrap()
            .status
            .success()
    );
    assert!(sandbox.read("air.cf32") == samples);

    let both = file();
    let mut joined = sandbox.command("tx ofdma --frames 1 --out -");
    assert_eq!(joined.stdout(both.try_clone().unwrap()).stderr(both).status().unwrap().code(), Some(1));
    assert!(sandbox.read("air.cf32").starts_with(b"error: "));
}

#[test]
fn a_fifo_is_written_to_or_refused_and_stays_a_fifo() {
    let sandbox = Sandbox::new();
    make_fifo(&sandbox, "user-0.bin");
    let path = sandbox.path("user-0.bin");
    let reader = std::thread::spawn(move || std::fs::read(path).unwrap());
    sandbox.run(&format!("sweep ofdma {SWEEP} --out user-0.bin"));
    assert_eq!(of_type(&json_lines(&reader.join().unwrap()), "point").len(), 1);

    sandbox.run("tx ofdma --frames 1 --out air.cf32");
    assert!(sandbox.refusal("rx ofdma air.cf32 --out-dir . --force").contains("pipe"));
    assert!(
        sandbox.refusal(&format!("sweep ofdma {SWEEP} --out user-0.bin --resume")).contains("regular file")
    );
    assert!(sandbox.path("user-0.bin").metadata().unwrap().file_type().is_fifo());
}
