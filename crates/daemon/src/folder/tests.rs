use std::collections::BTreeMap;

use tempfile::tempdir;

use super::*;

fn contents(path: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let files = fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
    files.map(|file| (file.clone(), fs::read(file).unwrap())).collect()
}

fn refused_untouched(path: &Path) -> FolderError {
    let before = contents(path);
    let error = DataFolder::open(path, Role::Osd).unwrap_err();
    assert_eq!(contents(path), before);
    error
}

fn refusal_of(file: &str, text: &str) -> FolderError {
    let root = tempdir().unwrap();
    fs::write(root.path().join(file), text).unwrap();
    refused_untouched(root.path())
}

#[test]
fn the_identity_outlives_the_process() {
    let root = tempdir().unwrap();
    let path = root.path().join("new/osd");
    let cluster = ClusterId(Uuid::new_v4());
    let mut folder = DataFolder::open(&path, Role::Osd).unwrap();
    assert_eq!((folder.cluster(), folder.id()), (None, None));
    folder.join_cluster(cluster).unwrap();
    folder.set_id(7).unwrap();
    let uuid = folder.uuid();
    drop(folder);

    let folder = DataFolder::open(&path, Role::Osd).unwrap();
    assert_eq!((folder.uuid(), folder.cluster(), folder.id()), (uuid, Some(cluster), Some(7)));
}

#[test]
fn format_one_stays_readable() {
    let root = tempdir().unwrap();
    let text = r#"{"format": 1, "role": "monitor", "uuid": "00000000-0000-0000-0000-000000000001",
        "cluster": "00000000-0000-0000-0000-000000000002", "id": 3}"#;
    fs::write(root.path().join("identity.json"), text).unwrap();
    let folder = DataFolder::open(root.path(), Role::Monitor).unwrap();
    let expected = (Uuid::from_u128(1), Some(ClusterId(Uuid::from_u128(2))), Some(3));
    assert_eq!((folder.uuid(), folder.cluster(), folder.id()), expected);
}

#[test]
fn a_folder_in_use_is_refused() {
    let root = tempdir().unwrap();
    let _first = DataFolder::open(root.path(), Role::Osd).unwrap();
    assert!(matches!(refused_untouched(root.path()), FolderError::Locked { .. }));
}

#[test]
fn the_other_role_is_refused() {
    let root = tempdir().unwrap();
    DataFolder::open(root.path(), Role::Monitor).unwrap();
    let error = refused_untouched(root.path());
    assert!(matches!(error, FolderError::OtherRole { found: Role::Monitor, .. }));
}

#[test]
fn another_cluster_is_refused() {
    let root = tempdir().unwrap();
    let mut folder = DataFolder::open(root.path(), Role::Osd).unwrap();
    let own = ClusterId(Uuid::new_v4());
    folder.join_cluster(own).unwrap();
    let before = contents(root.path());
    let error = folder.join_cluster(ClusterId(Uuid::new_v4())).unwrap_err();
    assert!(matches!(error, FolderError::OtherCluster { stored, .. } if stored == own));
    folder.join_cluster(own).unwrap();
    assert_eq!(contents(root.path()), before);
}

#[test]
fn a_newer_format_is_refused_whatever_else_it_holds() {
    let error = refusal_of(IDENTITY, r#"{"format": 2, "shape": "unknown"}"#);
    assert!(matches!(error, FolderError::NewerFormat { found: 2, .. }));
}

#[test]
fn a_damaged_identity_is_refused() {
    let without_cluster = format!(r#"{{"format":1,"role":"osd","uuid":"{}","id":1}}"#, Uuid::nil());
    for text in ["", "{\"format\": 1", "{\"format\": 1}", &without_cluster] {
        assert!(matches!(refusal_of(IDENTITY, text), FolderError::Damaged { .. }), "{text}");
    }
}

#[test]
fn a_folder_of_other_files_is_refused() {
    assert!(matches!(refusal_of("thesis.txt", "draft"), FolderError::Foreign { .. }));
}

#[test]
fn a_fresh_volume_and_a_first_start_that_was_cut_off_count_as_empty() {
    let root = tempdir().unwrap();
    fs::create_dir(root.path().join("lost+found")).unwrap();
    fs::write(root.path().join(NEXT_IDENTITY), "{\"form").unwrap();
    assert_eq!(DataFolder::open(root.path(), Role::Osd).unwrap().id(), None);
}
