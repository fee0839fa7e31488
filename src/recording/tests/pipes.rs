use super::*;
use crate::recording::{identify::Input, layout::Layout, pipe::Pipe};
use std::io::{self, Read, Write};

fn reader_of(source: impl Read + Send + 'static, options: &ReadOptions) -> Reader {
    let input = Input::Pipe(Pipe::spawn(|| Ok(source)).unwrap());
    Reader::new(Path::new("-"), input, Layout::plain("pipe", 0..0), options).unwrap()
}

fn as_cs16() -> ReadOptions {
    ReadOptions { format: format("cs16"), ..no_flags() }
}

#[test]
fn a_starved_pipe_returns_empty_chunks_and_loses_no_byte() {
    let (source, mut sink) = io::pipe().unwrap();
    let mut reader = reader_of(source, &as_cs16());
    let mut chunk = Chunk::default();
    assert!(reader.read(&mut chunk).unwrap() && chunk.samples.is_empty());

    let bytes = cs16(&ramp(100_000));
    sink.write_all(&bytes[..7]).unwrap();
    while chunk.samples.is_empty() {
        assert!(reader.read(&mut chunk).unwrap());
    }
    assert_eq!(chunk.samples, ramp(1));

    let feeder =
        std::thread::spawn(move || bytes[7..].chunks(4099).try_for_each(|piece| sink.write_all(piece)));
    let rest = drain(reader).unwrap();
    feeder.join().unwrap().unwrap();
    assert!(rest.samples == ramp(100_000)[1..] && rest.info.damage.is_none());
}

#[test]
fn empty_cut_and_foreign_pipes_are_reported() {
    assert_refused(drain(reader_of(io::empty(), &no_flags())), "is empty");
    assert_refused(drain(reader_of(&[1, 2, 3][..], &no_flags())), "less than one cf32 sample");
    assert_refused(drain(reader_of(&b"RIFF\0\0\0\0WAVEfmt "[..], &no_flags())), "rather than a pipe");
    let cut = drain(reader_of(io::Cursor::new(cs16(&ramp(3))).take(10), &as_cs16())).unwrap();
    assert_eq!(cut.samples, ramp(2));
    assert_damaged(&cut, "cut off");
}

#[cfg(target_os = "linux")]
#[test]
fn a_named_pipe_needs_neither_format_nor_force() {
    use std::os::fd::AsRawFd;
    let (source, sink) = io::pipe().unwrap();
    let name = |descriptor| PathBuf::from(format!("/dev/fd/{descriptor}"));
    let options = WriteOptions { sample_rate: 1e6, ..Default::default() };
    let mut writer = Writer::create(&name(sink.as_raw_fd()), &options).unwrap();
    let mut reader = Reader::open(&name(source.as_raw_fd()), &no_flags()).unwrap();
    assert_eq!(reader.info().to_string(), "pipe, cf32 (assumed), 10 MS/s (assumed)");
    writer.write(&ramp(50)).unwrap();
    let mut chunk = Chunk::default();
    while reader.read(&mut chunk).unwrap() && chunk.samples.is_empty() {}
    assert_eq!(chunk.samples, ramp(50));
}
