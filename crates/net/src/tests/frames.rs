use bytes::{Bytes, BytesMut};
use proptest::collection::vec;
use proptest::prelude::*;
use shoal_protocol::codec::Encoded;

use crate::FrameError;
use crate::frame::{self, HEADER_BYTES, Header};

pub(super) fn framed(message: &Encoded) -> Vec<u8> {
    let mut frame = BytesMut::new();
    frame::put_prefix(message, &mut frame);
    [&frame[..], &message.body, &message.attachments.concat()].concat()
}

fn opened(frame: Bytes) -> Result<Encoded, FrameError> {
    let header = Header::parse(frame.first_chunk().unwrap(), 1 << 20)?;
    assert_eq!(header.content_bytes, frame.len() - HEADER_BYTES, "a wrong length was believed");
    header.open(frame.slice(HEADER_BYTES..))
}

fn messages() -> impl Strategy<Value = Encoded> {
    let bytes = || vec(any::<u8>(), 0..200).prop_map(Bytes::from);
    (bytes(), vec(bytes(), 0..4)).prop_map(|(body, attachments)| Encoded { body, attachments })
}

#[test]
fn the_layout_is_fixed() {
    let frame = framed(&Encoded { body: "123456789".into(), attachments: Vec::new() });
    // The third field is the published check value of CRC-32C.
    assert_eq!(frame[..12], [9, 0, 0, 0, 0, 0, 0, 0, 0x83, 0x92, 0x06, 0xe3]);
    assert_eq!(&frame[HEADER_BYTES..], b"123456789");
}

proptest! {
    #[test]
    fn the_last_attachment_is_found_as_soon_as_the_table_has_come(message in messages()) {
        let frame = framed(&message);
        let header = Header::parse(frame.first_chunk().unwrap(), 1 << 20).unwrap();
        let content = &frame[HEADER_BYTES..];
        let start = content.len() - message.attachments.last().map_or(0, Bytes::len);
        for come in 0..=content.len() {
            let expected = (come >= 4 * message.attachments.len()).then_some(start);
            prop_assert_eq!(header.last_attachment(&content[..come]), expected);
        }
    }

    #[test]
    fn a_frame_opens_into_slices_of_itself(message in messages()) {
        let frame = Bytes::from(framed(&message));
        let opened = opened(frame.clone()).unwrap();
        for part in opened.attachments.iter().filter(|part| !part.is_empty()) {
            prop_assert!(frame.as_ptr_range().contains(&part.as_ptr()));
        }
        prop_assert_eq!(opened, message);
    }

    #[test]
    fn any_flipped_bit_is_caught(message in messages(), bit: prop::sample::Index) {
        let mut frame = framed(&message);
        let bit = bit.index(frame.len() * 8);
        frame[bit / 8] ^= 1 << (bit % 8);
        prop_assert!(matches!(opened(frame.into()), Err(FrameError::Checksum)));
    }

    #[test]
    fn any_layout_with_true_checksums_is_refused_or_fills_its_frame(
        words in vec(prop_oneof![0..16u32, any::<u32>()], 0..12),
        attachments in prop_oneof![0..14u32, any::<u32>()],
    ) {
        let content: Vec<u8> = words.into_iter().flat_map(u32::to_le_bytes).collect();
        let checksum = crc_fast::crc32_iscsi(&content);
        let header = frame::header_of(content.len() as u32, attachments, checksum);
        let frame = [&header[..], &content].concat();
        match opened(frame.clone().into()) {
            Ok(message) => prop_assert_eq!(framed(&message), frame),
            Err(error) => prop_assert!(matches!(error, FrameError::Layout)),
        }
    }
}
