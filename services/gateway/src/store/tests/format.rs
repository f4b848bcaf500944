//! Pins format 1. If this fails, stored buckets would no longer open.

use uuid::Uuid;

use super::*;
use crate::Grant;
use crate::checksum::{Algorithm, Checksum, Summary};
use crate::store::records::{Blob, Marker, Moment, Part, Piece, State, Upload, encode};

fn line(record: &impl Record) -> String {
    let [(name, value)] = record.attribute();
    format!("{name}={value}")
}

#[test]
fn names_and_records_are_as_in_format_1() {
    let (id, blob, key, moment) = (Uuid::from_u128(1), Uuid::from_u128(2), "é/k", Moment(300));
    let checksum = Some(Checksum { algorithm: Algorithm::Crc32c, digest: vec![1, 2, 3, 4] });
    let summary = Summary { size: 5, md5: [6; 16], checksum: checksum.clone() };
    let pairs = |name: &str| vec![(name.to_owned(), "v".to_owned())];
    let description = Description { headers: pairs("content-type"), tags: pairs("t") };
    let grant = Grant { buckets: ["b".to_owned()].into(), read_only: true };
    let stored = Blob { id: blob, pool: Some("p".into()) };
    let lines = [
        names::head(id, key),
        names::head(id, &"k".repeat(1024)).replace(&"k".repeat(900), "(stem)"),
        names::upload(id, key, blob).replace('\0', "(NUL)"),
        format!("{} of {STRIPE_BYTES}", names::stripe(blob, 3, 4)),
        [names::marker(blob), names::tombstone(id), names::BUCKETS.into(), names::KEYS.into()]
            .join(" "),
        line(&Bucket {
            name: "b".into(),
            id,
            created: moment,
            location: Some("l".into()),
            data_pool: Some("p".into()),
            is_closing: true,
        }),
        line(&Key { seed: "s".into(), grant }),
        line(&Head {
            key: key.into(),
            modified: moment,
            summary: summary.clone(),
            parts: 7,
            is_composite: true,
            description: description.clone(),
            blob: Some(stored.clone()),
        }),
        line(&Upload {
            key: key.into(),
            blob: stored.clone(),
            started: moment,
            algorithm: Some(Algorithm::Sha1),
            is_composite: true,
            description,
        }),
        line(&Marker { blob: stored, bucket: id, key: key.into(), state: State::Doubted }),
        hex::encode(encode(&vec![Piece { run: 3, size: 5, checksum }])),
        hex::encode(encode(&Part { number: 7, run: 3, modified: moment, summary })),
        hex::encode(encode(&(Algorithm::ALL, [State::Open, State::Doubted, State::Dead]))),
    ];
    assert_eq!(lines.join("\n") + "\n", include_str!("format_1.txt"));
}

#[test]
fn a_newer_format_is_refused() {
    let newer = [("s3".to_owned(), "2:AAAA".to_owned())].into();
    assert!(Head::of("name", &newer).unwrap_err().to_string().contains("newer gateway"));
}
