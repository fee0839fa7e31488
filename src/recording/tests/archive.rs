use super::*;

pub fn tar_of(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for &(name, bytes) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        builder.append_data(&mut header, name, bytes).unwrap();
    }
    builder.into_inner().unwrap()
}

fn plain_metadata() -> Vec<u8> {
    metadata(json!({}), json!([])).to_string().into_bytes()
}

#[test]
fn one_of_several_recordings_is_chosen() {
    let folder = Folder::new();
    let (meta, long_name) = (plain_metadata(), "c".repeat(150));
    let other_dataset = metadata(json!({ "core:dataset": "x.dat" }), json!([])).to_string();
    let archive = tar_of(&[
        ("README", b"three recordings"),
        ("one/._a.sigmf-meta", b"\0\x05\x16\x07"),
        ("one/a.sigmf-meta", &meta),
        ("one/a.sigmf-data", &cs16(&ramp(1))),
        ("two/x.dat", &cs16(&ramp(2))),
        ("two/a.sigmf-meta", other_dataset.as_bytes()),
        (&format!("two/{long_name}.sigmf-data"), &cs16(&ramp(3))),
        (&format!("two/{long_name}.sigmf-meta"), &meta),
    ]);
    let path = folder.put("set.sigmf", archive);
    let asking = |name: &str| ReadOptions { recording: Some(name.into()), ..no_flags() };
    for (name, count) in [("one/a", 1), ("two/a.sigmf-meta", 2), (&long_name, 3)] {
        assert_eq!(replay_with(&path, &asking(name)).samples, ramp(count));
    }
    assert_unreadable(&path, "holds 3 recordings; give --recording with one of one/a, two/a, two/ccc");
    assert_refused(Reader::open(&path, &asking("a")), "holds 2 recordings");
    assert_refused(Reader::open(&path, &asking("b")), "holds no recording \"b\"");
}

#[test]
fn a_cut_archive_is_read_if_its_metadata_came_first() {
    let folder = Folder::new();
    let (meta, data) = (plain_metadata(), cs16(&ramp(1000)));
    let meta_first = tar_of(&[("a.sigmf-meta", &meta), ("a.sigmf-data", &data)]);
    let read = replay(&folder.put("a.sigmf", &meta_first[..3 * 512 + 400]));
    assert_eq!(read.samples, ramp(100));
    assert_damaged(&read, "3600 bytes of data are missing");
    let data_first = tar_of(&[("a.sigmf-data", &data), ("a.sigmf-meta", &meta)]);
    assert_unreadable(&folder.put("a.sigmf", &data_first[..2000]), "is truncated in the middle");
    assert_unreadable(&folder.put("a.sigmf", &data_first[..300]), "damaged archive");
}

#[test]
fn links_in_an_archive_are_not_followed() {
    let folder = Folder::new();
    let mut builder = tar::Builder::new(Vec::new());
    let mut header = tar::Header::new_gnu();
    header.set_entry_type(tar::EntryType::Symlink);
    header.set_size(0);
    builder.append_link(&mut header, "a.sigmf-data", folder.put("b.cs16", cs16(&ramp(4)))).unwrap();
    builder.append_path_with_name(fixture("python.sigmf-meta"), "a.sigmf-meta").unwrap();
    assert_unreadable(&folder.put("a.sigmf", builder.into_inner().unwrap()), "no regular file");
    assert_unreadable(&folder.put("a.sigmf", tar_of(&[("notes", b"x")])), "no .sigmf-meta");
}

#[test]
fn huge_names_and_metadata_are_refused_unread() {
    let folder = Folder::new();
    for (kind, words) in [(tar::EntryType::GNULongName, "48 MiB"), (tar::EntryType::Regular, "64 MiB")] {
        let mut header = tar::Header::new_gnu();
        header.set_path("a.sigmf-meta").unwrap();
        header.set_entry_type(kind);
        header.set_size(1 << 30);
        header.set_cksum();
        let path = folder.put("a.sigmf", header.as_bytes());
        fs::File::options().write(true).open(&path).unwrap().set_len(1 << 31).unwrap();
        assert_unreadable(&path, words);
    }
}
