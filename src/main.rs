use std::process::ExitCode;

fn main() -> ExitCode {
    // SAFETY: no other thread has been started.
    unsafe { tutti::run_command_line() }
}
