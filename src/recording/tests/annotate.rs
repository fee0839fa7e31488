use super::*;

fn annotate(path: &Path, frames: &[(u64, &str)]) -> crate::Result<()> {
    let mut annotator = Annotator::open(path)?;
    for &(sample_start, label) in frames {
        let comment = "a \"quoted\"\nremark".into();
        annotator.add(Annotation { sample_start, sample_count: 100, label: label.into(), comment });
    }
    annotator.close()
}

/// Each annotation's start and label.
fn listed(path: &Path) -> Value {
    let root: Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    let entries = root["annotations"].as_array().unwrap().iter();
    entries.map(|entry| json!([entry["core:sample_start"], entry["core:label"]])).collect()
}

#[test]
fn everything_else_keeps_its_spelling() {
    let before = "{\"x:first\": 1.10, \"annotations\": ";
    let theirs =
        r#"{"core:label": "Zo\u00eb", "core:sample_start": 1050, "x:id": 123456789012345678901234567890}"#;
    let after = ",\n\t\"global\": {\"core:sample_rate\": 1E7, \"core:offset\": 1000, \"annotations\": []}}";
    let folder = Folder::new();
    let path = folder.put("a.sigmf-meta", format!("\u{feff}{before}[{theirs}]{after}"));
    annotate(&path, &[(200, "user 0"), (0, "user 1")]).unwrap();
    let text = fs::read_to_string(&path).unwrap();
    assert!(text.starts_with(before) && text.contains(theirs) && text.ends_with(after), "{text}");
    assert_eq!(listed(&path), json!([[1000, "user 1"], [1050, "Zoë"], [1200, "user 0"]]));
    assert_eq!(folder.names(), ["a.sigmf-meta"]);
}

#[test]
fn a_second_run_adds_only_frames_that_are_new() {
    let folder = Folder::new();
    let path = folder.put("a.sigmf-meta", r#"{"global": {}, "captures": []}"#);
    annotate(&path, &[(10, "user 0"), (210, "user 0")]).unwrap();
    let once = fs::read(&path).unwrap();
    annotate(&folder.path("a"), &[(10, "user 0"), (210, "user 0")]).unwrap();
    assert_eq!(fs::read(&path).unwrap(), once);
    annotate(&path, &[(12, "user 0"), (10, "user 1"), (109, "user 0")]).unwrap();
    assert_eq!(listed(&path), json!([[10, "user 0"], [10, "user 1"], [109, "user 0"], [210, "user 0"]]));
}

#[test]
fn what_cannot_be_annotated_is_refused_up_front() {
    let folder = Folder::new();
    for path in [folder.put("b.cf32", [0; 8]), fixture("python.sigmf"), "-".into()] {
        assert_refused(Annotator::open(&path), "needs a .sigmf-meta");
    }
    let path = folder.put("a.sigmf-meta", r#"{"global": {}, "annotations": [{}]}"#);
    assert_refused(Annotator::open(&path), "no core:sample_start");
    folder.put("a.sigmf-meta", r#"{"global": {}}"#);
    let mut permissions = path.metadata().unwrap().permissions();
    permissions.set_readonly(true);
    fs::set_permissions(&path, permissions).unwrap();
    assert_refused(Annotator::open(&path), "read-only");
}

#[test]
fn metadata_never_grows_past_what_can_be_read() {
    let folder = Folder::new();
    let path = folder.put_pair(&metadata(json!({}), json!([])), &cs16(&ramp(8)));
    annotate(&path, &[(1, &"x".repeat(64 << 20)), (2, "fits")]).unwrap();
    assert_eq!(listed(&path), json!([[2, "fits"]]));
    assert_eq!(replay(&path).info.damage, None);
}

#[cfg(unix)]
#[test]
fn links_and_permissions_survive() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let folder = Folder::new();
    let real = folder.put("real.json", r#"{"global": {}}"#);
    fs::set_permissions(&real, fs::Permissions::from_mode(0o600)).unwrap();
    symlink(&real, folder.path("a.sigmf-meta")).unwrap();
    annotate(&folder.path("a.sigmf-meta"), &[(1, "user 0")]).unwrap();
    assert_eq!(listed(&real), json!([[1, "user 0"]]));
    assert_eq!(real.metadata().unwrap().permissions().mode() & 0o777, 0o600);
}
