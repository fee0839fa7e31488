//! Starting FutureSDR without its defaults: no control port, and no settings but ours.

use futuresdr::runtime::scheduler::SmolScheduler;
use futuresdr::runtime::{Runtime, config};
use std::env;

/// Variables by which FutureSDR finds a user's own `futuresdr/config.toml`.
const HOME_VARIABLES: [&str; 2] = ["HOME", "XDG_CONFIG_HOME"];

/// Makes FutureSDR load its configuration while it can find none.
///
/// On first use it reads `config.toml` in the current folder, another in the user's own, and
/// `FUTURESDR_*` variables, and panics at any value that it dislikes. There is no switch for that,
/// so for this one moment the process moves to an empty folder and hides those variables.
///
/// # Safety
///
/// No other thread may exist yet, since the environment is changed.
pub unsafe fn ignore_foreign_configuration() {
    let empty = env::temp_dir().join(format!("tutti-{}", std::process::id()));
    let created = std::fs::create_dir(&empty).is_ok();
    let elsewhere = if created { empty.as_path() } else { std::path::Path::new("/") };
    let here = env::current_dir().ok().filter(|_| env::set_current_dir(elsewhere).is_ok());

    let is_theirs =
        |name: &str| HOME_VARIABLES.contains(&name) || name.to_lowercase().starts_with("futuresdr");
    // Its reader also panics at any variable that is not Unicode.
    let hidden: Vec<_> = env::vars_os()
        .filter(|(name, value)| name.to_str().is_none_or(is_theirs) || value.to_str().is_none())
        .collect();
    // SAFETY: the caller promises that this is the only thread.
    unsafe {
        hidden.iter().for_each(|(name, _)| env::remove_var(name));
        HOME_VARIABLES.iter().for_each(|name| env::set_var(name, elsewhere));
        config::config();
        HOME_VARIABLES.iter().for_each(|name| env::remove_var(name));
        hidden.iter().for_each(|(name, value)| env::set_var(name, value));
    }

    if let Some(here) = here
        && let Err(cause) = env::set_current_dir(&here)
    {
        tracing::warn!("cannot return to {}: {cause}", here.display());
    }
    if created {
        // At worst an empty folder stays behind.
        let _ = std::fs::remove_dir(&empty);
    }
}

/// A runtime with `threads` threads for the blocks that never wait.
pub fn start(threads: usize) -> Runtime<SmolScheduler> {
    config::set("ctrlport_enable", false);
    // Each block's inbox is allocated whole, and ours get a message or two in a run.
    config::set("queue_size", 64);
    Runtime::with_scheduler(SmolScheduler::new(threads, false))
}
