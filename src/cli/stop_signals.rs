//! Ctrl-C, `kill` and the end of a login.

use std::time::{Duration, Instant};

/// `timeout` signals a program and then its group. A signal this soon after the first is that echo.
const ECHO: Duration = Duration::from_millis(200);

/// Calls `first` at the first signal, and `again` at a later one.
pub fn handle(first: fn(), again: fn()) -> Result<(), ctrlc::Error> {
    let mut first_time: Option<Instant> = None;
    keeping_nohup(|| {
        ctrlc::set_handler(move || match first_time {
            None => {
                first_time = Some(Instant::now());
                first();
            }
            Some(time) if time.elapsed() > ECHO => again(),
            Some(_) => {}
        })
    })
}

/// `ctrlc` takes the hang-up signal even where `nohup` has said that it is to be ignored.
#[cfg(unix)]
fn keeping_nohup<T>(install: impl FnOnce() -> T) -> T {
    // SAFETY: ignoring a signal runs no code of ours.
    let ignore_hang_up = || unsafe { libc::signal(libc::SIGHUP, libc::SIG_IGN) };
    let was_ignored = ignore_hang_up() == libc::SIG_IGN;
    let installed = install();
    if was_ignored {
        ignore_hang_up();
    }
    installed
}

#[cfg(not(unix))]
fn keeping_nohup<T>(install: impl FnOnce() -> T) -> T {
    install()
}
