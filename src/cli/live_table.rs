//! The table that a terminal shows, in place, while a run goes on.
//!
//! The cursor rests at the table's top left corner. Whatever is printed next wipes the table first,
//! so that log lines scroll by above it and nothing of it stays behind.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Fits the smallest usual terminal.
const MAX_LINES: usize = 22;
const WIPE_BELOW: &str = "\r\x1b[J";
const WRAP_OFF: &str = "\x1b[?7l";
const WRAP_ON: &str = "\x1b[?7h";

static SHOWN: AtomicBool = AtomicBool::new(false);

pub fn is_possible() -> bool {
    io::stdout().is_terminal() && std::env::var_os("TERM").is_some_and(|name| name != "dumb")
}

pub fn show(text: &str) {
    SHOWN.store(true, Relaxed);
    send(&drawing(text));
}

pub fn wipe() {
    if SHOWN.swap(false, Relaxed) {
        send(WIPE_BELOW);
    }
}

/// Where log lines go.
pub fn stderr() -> io::Stderr {
    wipe();
    io::stderr()
}

fn send(codes: &str) {
    let mut stdout = io::stdout().lock();
    // A terminal that has gone away is reported when the summary is printed.
    let _ = stdout.write_all(codes.as_bytes()).and_then(|()| stdout.flush());
}

/// Long lines are cut rather than wrapped, so that their count is known.
fn drawing(text: &str) -> String {
    let lines: Vec<_> =
        text.lines().take(MAX_LINES).map(|line| line.replace(char::is_control, " ")).collect();
    format!("{WIPE_BELOW}{WRAP_OFF}{}\n{WRAP_ON}\x1b[{}A", lines.join("\n"), lines.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cursor_returns_over_exactly_the_lines_drawn() {
        for (rows, drawn) in [(3, 3), (300, MAX_LINES)] {
            let codes = drawing(&"name\x1b[2J\n".repeat(rows));
            assert_eq!(codes.matches('\n').count(), drawn);
            assert!(codes.ends_with(&format!("\x1b[{drawn}A")) && !codes.contains("\x1b[2J"));
        }
    }
}
