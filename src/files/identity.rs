//! Which file a name stands for. Links, `/dev/fd/1` and the shell's redirections give one file many names.

use std::fs::{File, Metadata};
use std::io;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, PartialEq)]
struct Identity {
    device: u64,
    inode: u64,
}

#[cfg(unix)]
impl Identity {
    /// None for a terminal or a device such as `/dev/null`, which many can share without harm.
    fn of(status: io::Result<Metadata>) -> Option<Self> {
        use std::os::unix::fs::{FileTypeExt, MetadataExt};
        let status = status.ok().filter(|status| !status.file_type().is_char_device())?;
        Some(Self { device: status.dev(), inode: status.ino() })
    }

    fn of_stream(stream: impl std::os::fd::AsFd) -> Option<Self> {
        Self::of(duplicate(stream).and_then(|file| file.metadata()))
    }
}

#[cfg(unix)]
fn duplicate(stream: impl std::os::fd::AsFd) -> io::Result<File> {
    stream.as_fd().try_clone_to_owned().map(File::from)
}

#[cfg(not(unix))]
fn duplicate<S>(_: S) -> io::Result<File> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Stable Rust tells no identities here, which leaves names and locks.
#[cfg(not(unix))]
impl Identity {
    fn of(_: io::Result<Metadata>) -> Option<Self> {
        None
    }

    fn of_stream<S>(_: S) -> Option<Self> {
        None
    }
}

/// What an output's name stands for.
fn of_output(path: &Path) -> Option<Identity> {
    if is_dash(path) { Identity::of_stream(io::stdout()) } else { Identity::of(path.metadata()) }
}

fn are_one(first: Option<Identity>, second: Option<Identity>) -> bool {
    first.is_some() && first == second
}

pub fn is_dash(path: &Path) -> bool {
    path == Path::new("-")
}

/// Whether `path` is a FIFO or a device, which is written to and never replaced.
pub fn is_stream(path: &Path) -> bool {
    path.metadata().is_ok_and(|status| !status.is_file() && !status.is_dir())
}

/// Whether writing to `output` is writing to standard output.
pub fn is_stdout(output: &Path) -> bool {
    ["-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"].iter().any(|name| output == Path::new(name))
        || are_one(of_output(output), Identity::of_stream(io::stdout()))
}

/// Whether log lines go where `output` does.
pub fn is_stderr(output: &Path) -> bool {
    are_one(of_output(output), Identity::of_stream(io::stderr()))
}

/// Standard input, if the shell has put a regular file there.
pub fn stdin_file() -> Option<File> {
    duplicate(io::stdin()).ok().filter(|file| file.metadata().is_ok_and(|status| status.is_file()))
}

/// Whether `output` is where standard input comes from. One socket may serve both ways.
pub(super) fn is_stdin(output: &Path) -> bool {
    let stdin = Identity::of_stream(io::stdin());
    let is_two_way = are_one(stdin, Identity::of_stream(io::stdout())) && stdin_file().is_none();
    are_one(of_output(output), stdin) && !is_two_way
}

pub(super) fn is_same_file(output: &Path, input: &Path) -> bool {
    let by_name = || !is_dash(output) && output.is_file() && resolved(output) == resolved(input);
    are_one(of_output(output), Identity::of(input.metadata())) || by_name()
}

/// Whether two outputs would be one, whether or not they exist yet.
pub fn is_same_place(first: &Path, second: &Path) -> bool {
    let is_shared_device = is_stream(first) && of_output(first).is_none();
    is_same_file(first, second) || resolved(first) == resolved(second) && !is_shared_device
}

/// With links followed as far as they exist.
fn resolved(path: &Path) -> PathBuf {
    let in_folder = || Some(path.with_file_name(".").canonicalize().ok()?.join(path.file_name()?));
    path.canonicalize().ok().or_else(in_folder).unwrap_or_else(|| path.to_owned())
}
