mod allocator;

use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: allocator::OnCacheLines = allocator::OnCacheLines;

fn main() -> ExitCode {
    // SAFETY: no other thread has been started.
    unsafe { tutti::run_command_line() }
}
