use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use shoal_map::{ClusterId, Epoch, MapHistory, OsdId, OsdMap, PgId, PoolId};
use shoal_protocol::client::{
    Attempt, ClientToOsd, Op, OsdToClient, Patch, Position, Request, Write,
};
use shoal_protocol::codec::{DecodeError, Encoded, Payload, decode, encode};
use shoal_protocol::monitor::{FromMonitor, Incarnation, ToMonitor};
use shoal_protocol::object::{ObjectName, OmapUpdate};
use shoal_protocol::peer::{PeerBody, PeerMessage};

use crate::write;

fn patch(data: &Bytes, values: &[Bytes]) -> Op {
    let set = values.iter().map(|value| ("key".to_owned(), value.clone().into())).collect();
    write(Write::Patch(Patch {
        data: Some((Position::End, data.clone().into())),
        omap: OmapUpdate { set, ..OmapUpdate::default() },
        ..Patch::default()
    }))
}

fn bytes(length: usize) -> Bytes {
    (0..length).map(|index| (index + length) as u8).collect()
}

fn decode_as_everything(encoded: &Encoded) {
    drop(decode::<ClientToOsd>(encoded.clone()));
    drop(decode::<OsdToClient>(encoded.clone()));
    drop(decode::<ToMonitor>(encoded.clone()));
    drop(decode::<FromMonitor>(encoded.clone()));
    drop(decode::<PeerMessage>(encoded.clone()));
}

/// Damage to a real message gets deeper into a decoder than noise does.
fn real_messages() -> Vec<Encoded> {
    let map = OsdMap::new(ClusterId::default());
    let update = MapHistory::new(map.clone()).update_since(Epoch::ZERO);
    let osd = Incarnation { osd: OsdId(1), up_from: Epoch(2) };
    let request = Request {
        attempt: Attempt { client: 1, call: 2, number: 3 },
        epoch: Epoch(4),
        pg: PgId { pool: PoolId(1), seed: 5 },
        patience: Duration::MAX,
        snapshot: None,
        op: patch(&bytes(3000), &[bytes(3)]),
    };
    vec![
        encode(&ClientToOsd::Request(request)),
        encode(&OsdToClient::Map(Arc::new(map))),
        encode(&FromMonitor::Maps(update.clone())),
        encode(&PeerMessage { from: osd, to: osd, epoch: Epoch(2), body: PeerBody::Maps(update) }),
    ]
}

#[test]
fn large_payloads_are_never_copied() {
    let (data, value) = (bytes(1 << 20), bytes(4096));
    let encoded = encode(&patch(&data, &[bytes(10), value.clone()]));
    assert!(encoded.body.len() < 100);
    let places: Vec<_> = encoded.attachments.iter().map(|part| part.as_ptr()).collect();
    assert_eq!(places, [data.as_ptr(), value.as_ptr()]);

    let Ok(Op::Write { write: Write::Patch(patch), .. }) = decode(encoded) else { panic!() };
    assert_eq!(places, [patch.data.unwrap().1.as_ptr(), patch.omap.set[1].1.as_ptr()]);
}

#[test]
fn nothing_may_be_left_over_or_missing() {
    let Encoded { body, attachments } = encode(&patch(&bytes(4096), &[]));
    let decoded = |body, attachments| decode::<Op>(Encoded { body, attachments });
    let longer = [&body[..], &[0]].concat().into();
    assert!(matches!(decoded(longer, attachments.clone()), Err(DecodeError::LeftOver)));
    assert!(matches!(decoded(body.clone(), vec![bytes(4096); 2]), Err(DecodeError::LeftOver)));
    assert!(matches!(decoded(body.clone(), Vec::new()), Err(DecodeError::Malformed(_))));
    for length in 0..body.len() {
        assert!(decoded(body.slice(..length), attachments.clone()).is_err());
    }
}

#[test]
fn outside_a_message_a_payload_is_inline() {
    let payload = Payload(bytes(4096));
    drop(encode(&payload));
    let stored = postcard::to_stdvec(&payload).unwrap();
    assert_eq!(postcard::from_bytes(&stored), Ok(payload));
}

#[test]
fn a_name_is_checked_as_it_is_decoded() {
    for (length, is_valid) in [(0, false), (1, true), (1024, true), (1025, false)] {
        assert_eq!(decode::<ObjectName>(encode(&"n".repeat(length))).is_ok(), is_valid);
    }
}

proptest! {
    #[test]
    fn payloads_of_any_size_come_back_in_place(
        data in 0..5000usize,
        values in vec(prop_oneof![0..5000usize, 2047..2050usize], 0..6),
    ) {
        let op = patch(&bytes(data), &values.into_iter().map(bytes).collect::<Vec<_>>());
        prop_assert_eq!(decode::<Op>(encode(&op)).unwrap(), op);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(2000))]

    /// Small bytes are valid tags and lengths, and runs of 0xff are huge ones.
    #[test]
    fn noise_panics_no_decoder(
        body in vec(prop_oneof![4 => 0..4u8, 2 => 0..20u8, 1 => Just(0xff), 1 => any::<u8>()], 0..150),
        attachments in 0..3usize,
    ) {
        decode_as_everything(&Encoded { body: body.into(), attachments: vec![bytes(9); attachments] });
    }

    #[test]
    fn damage_panics_no_decoder(
        message in prop::sample::select(real_messages()),
        edits in vec(any::<(Index, u8)>(), 1..4),
    ) {
        let mut body = message.body.to_vec();
        edits.into_iter().for_each(|(place, byte)| *place.get_mut(&mut body) = byte);
        decode_as_everything(&Encoded { body: body.into(), ..message });
    }
}
