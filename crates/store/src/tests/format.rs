//! Pins the bytes on disk. If a test here fails, the format has changed: give it a new number,
//! and keep reading the old one.

use lsm_tree::{AbstractTree, Guard, SeqNo};
use shoal_protocol::pg::{LogEntry, LogOp, Missing, RequestId, Scrubs};

use super::*;

#[test]
fn every_kind_of_record_keeps_its_bytes() {
    let fixture = Fixture::new(Tuning { blob_bytes: 50, compact_bytes: u64::MAX, ..TINY });
    let cursors = [Cursor::Start, Cursor::After(object("a")), Cursor::End];
    let mut forks = Forks::default();
    forks.note_activation(Epoch(20), Version::new(6, 21));
    let records = (1..).zip(cursors).map(|(seed, last_backfill)| Transaction {
        copy: CopyId { pg: PgId { pool: PoolId(2), seed }, shard: Shard(3) },
        is_standby: false,
        ops: vec![StoreOp::SetRecord(CopyRecord {
            hashes: HashRange { first: ObjectHash(4), last: ObjectHash(5) },
            log_tail: Version::new(6, 7),
            last_backfill,
            last_epoch_started: Epoch(8),
            history: History {
                last_epoch_started: Epoch(9),
                last_epoch_clean: Epoch(10),
                scrubs: Scrubs { count: 11, last_unix_ms: 12, last_deep_unix_ms: 13, errors: 14 },
                trimmed_through: Epoch(15),
            },
            forks: forks.clone(),
        })],
    });
    fixture.try_commit(records.collect()).unwrap();
    let entry = |op, counter| {
        StoreOp::PutLogEntry(LogEntry {
            op,
            object: object("a"),
            version: Version::new(2, counter),
            prior_version: Version::new(3, 4),
            request: RequestId::of_call(5, 6),
            size: 7,
        })
    };
    let missing = Missing::new(Version::new(1, 2), Version::new(3, 4));
    let mut chunk = first_half("p");
    chunk.data = vec![1; 50].into();
    chunk.next = Some(Progress { offset: 50, omap_after: Some("key".into()) });
    chunk.meta.attributes.insert("name".into(), "value".into());
    let whole = Whole { size: 18, tail: vec![19] };
    let shard =
        Mutation::Shard { keeps: 0, data: vec![2; 45].into(), attributes: [].into(), whole };
    fixture.commit([
        entry(LogOp::Modify, 8),
        entry(LogOp::Delete, 9),
        entry(LogOp::LostRevert { to: Version::new(1, 3) }, 10),
        entry(LogOp::LostDelete { held: Version::new(1, 4) }, 11),
        StoreOp::SetMissing(object("m"), Some(missing)),
        put("a", vec![1; 40].into()),
        put("a", "inline".into()),
        write_at("a", 20, "in a value".into()),
        StoreOp::Receive(chunk),
        entry(LogOp::Clone { of: Version::new(1, 5) }, 12),
        clone_of("a", 16),
        mutate("s", shard),
        StoreOp::KeepUndo(object("s"), 17),
    ]);

    fixture.checkpoint();
    let view = fixture.store.reader().view();
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let pairs = view.snapshot.engine.tree.iter(SeqNo::MAX, None).map(|it| it.into_inner().unwrap());
    let mut dump: String =
        pairs.map(|(key, value)| format!("{} {}\n", hex(&key), hex(&value))).collect();
    dump += &format!("blobs/0 {}\n", hex(&fs::read(fixture.root.path().join("blobs/0")).unwrap()));
    assert!(dump == include_str!("format_1.txt"), "the store now holds:\n{dump}");
    assert_eq!(fs::read(fixture.root.path().join("extents/0/1")).unwrap(), [1; 50]);
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let root = Fixture::new(TINY).close();
    fs::write(root.path().join("format"), "2\n").unwrap();
    let stamp = |file: PathBuf| {
        let metadata = file.metadata().unwrap();
        (file, metadata.len(), metadata.modified().unwrap())
    };
    let stamps = || files_under(root.path()).into_iter().map(stamp).collect::<Vec<_>>();
    let before = stamps();
    let error = open_error(root.path(), IfAbsent::Create);
    assert!(matches!(error, StoreError::NewerFormat { found: 2, .. }));
    assert_eq!(stamps(), before);
}

#[test]
fn a_creation_that_was_cut_off_starts_over() {
    let root = TempDir::new().unwrap();
    fs::create_dir(root.path().join("engine")).unwrap();
    for file in ["format.unfinished", "engine/current"] {
        fs::write(root.path().join(file), "").unwrap();
    }
    assert_eq!(Fixture::open(root, TINY).reopen().copies, []);
}
