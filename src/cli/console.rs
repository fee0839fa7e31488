//! The program's dealings with its terminal: results on stdout, logs on stderr, and Ctrl-C.

use crate::{Error, Result};
use serde_json::Value;
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use tracing_subscriber::EnvFilter;

/// By the shell's convention for a program ended by Ctrl-C.
const INTERRUPTED_STATUS: u8 = 130;
const USAGE_STATUS: u8 = 2;
const NOT_WHOLE_STATUS: u8 = 3;

static STOP_REQUESTED: AtomicBool = AtomicBool::new(false);

/// After Ctrl-C, or once nobody reads stdout.
pub fn stop_requested() -> bool {
    STOP_REQUESTED.load(Ordering::Relaxed)
}

pub struct Console {
    pub json: bool,
    cut_short: AtomicBool,
    not_whole: AtomicBool,
}

impl Console {
    /// The first Ctrl-C asks the command to finish; a second ends the program at once.
    pub fn new(json: bool) -> Self {
        let handled = super::stop_signals::handle(
            || STOP_REQUESTED.store(true, Ordering::Relaxed),
            || std::process::exit(INTERRUPTED_STATUS.into()),
        );
        if let Err(cause) = handled {
            tracing::warn!("Ctrl-C will end the program without a summary: {cause}");
        }
        Self { json, cut_short: AtomicBool::new(false), not_whole: AtomicBool::new(false) }
    }

    pub fn stop_requested(&self) -> bool {
        stop_requested()
    }

    /// Notes that work which had an end was stopped before it, for the exit status. Stopping an
    /// endless run is its normal end.
    pub fn mark_cut_short(&self) {
        self.cut_short.store(true, Ordering::Relaxed);
    }

    /// Notes that `--strict` is not satisfied, for the exit status.
    pub fn mark_not_whole(&self) {
        self.not_whole.store(true, Ordering::Relaxed);
    }

    pub fn print(&self, line: impl Display) -> Result<()> {
        match writeln!(io::stdout().lock(), "{line}") {
            Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => {
                STOP_REQUESTED.store(true, Ordering::Relaxed);
                Ok(())
            }
            written => written.map_err(|cause| Error::file("standard output", cause)),
        }
    }

    /// Prints a result in the form that the user asked for.
    pub fn report(&self, text: impl Display, json: impl FnOnce() -> Value) -> Result<()> {
        if self.json { self.print(json().to_string()) } else { self.print(text) }
    }

    pub fn exit_code(&self, outcome: Result<()>) -> ExitCode {
        match outcome {
            Ok(()) if self.cut_short.load(Ordering::Relaxed) => INTERRUPTED_STATUS.into(),
            Ok(()) if self.not_whole.load(Ordering::Relaxed) => NOT_WHOLE_STATUS.into(),
            Ok(()) => ExitCode::SUCCESS,
            Err(cause) => {
                print_error(&format!("error: {cause}"));
                ExitCode::FAILURE
            }
        }
    }
}

/// One line, whatever a file's name or content put in it.
fn print_error(message: &str) {
    let line: String = message.chars().map(|letter| if letter.is_control() { ' ' } else { letter }).collect();
    // With stderr gone there is nobody left to tell.
    let _ = writeln!(io::stderr(), "{line}");
}

/// Shows help or the version in full, and a bad value on one line.
pub fn refuse_arguments(refusal: &clap::Error) -> ExitCode {
    if refusal.kind() == clap::error::ErrorKind::ValueValidation {
        print_error(refusal.to_string().lines().next().unwrap_or_default());
    } else if refusal.print().is_err() {
        return ExitCode::FAILURE;
    }
    if refusal.use_stderr() { USAGE_STATUS.into() } else { ExitCode::SUCCESS }
}

/// Must come before FutureSDR starts, whose own logger would write to stdout. `TUTTI_LOG` takes a
/// `tracing` filter in place of the flags.
pub fn start_logging(verbosity: u8, quiet: bool) {
    let directives = match (quiet, verbosity) {
        (true, _) => "error",
        (_, 0) => "warn,tutti=info",
        (_, 1) => "info,tutti=debug",
        _ => "debug,tutti=trace",
    };
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_from_env("TUTTI_LOG").unwrap_or_else(|_| directives.into()))
        .with_writer(super::live_table::stderr)
        .with_ansi(io::stderr().is_terminal())
        .log_internal_errors(false)
        .with_target(false)
        .without_time()
        .init();
}
