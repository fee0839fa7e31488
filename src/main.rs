use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: tutti::OnCacheLines = tutti::OnCacheLines;

fn main() -> ExitCode {
    // SAFETY: no other thread has been started.
    unsafe { tutti::run_command_line() }
}
