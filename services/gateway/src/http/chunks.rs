//! Decodes `aws-chunked` as it streams by, with no chunk held in memory.
//!
//! A chunk's bytes are passed on before its signature is checked. That is safe because nothing
//! becomes visible until the whole body has ended well.

use bytes::Bytes;
use ring::digest::{Context, SHA256, digest};
use ring::hmac;

use super::signature::Signature;
use crate::error::{Fault, Result, fault, require};

const MAX_LINE_BYTES: usize = 256;
/// A checksum, its signature, and the empty lines that clients put around them.
const MAX_TRAILER_LINES: u8 = 8;
const TRAILER_SIGNATURE: &str = "x-amz-trailer-signature";

pub(super) struct Chunks {
    state: State,
    line: Vec<u8>,
    signer: Option<Signer>,
    trailer: Option<(String, String)>,
    is_trailer_signed: bool,
}

enum State {
    Size,
    Data { left: u64, signature: String },
    AfterData,
    Trailer { lines: u8 },
}

/// Each signature covers the one before it, so chunks cannot be dropped or moved.
pub(super) struct Signer {
    key: hmac::Key,
    date_and_scope: String,
    previous: String,
    chunk: Context,
}

impl Chunks {
    pub(super) fn new(signer: Option<Signer>) -> Self {
        Self {
            state: State::Size,
            line: Vec::new(),
            signer,
            trailer: None,
            is_trailer_signed: false,
        }
    }

    /// Takes from `input` up to the next bytes of data. It gives none once `input` is used up.
    pub(super) fn decode(&mut self, input: &mut Bytes) -> Result<Bytes> {
        while !input.is_empty() {
            if let State::Data { left, signature } = &mut self.state {
                let data = input.split_to((*left).min(input.len() as u64) as usize);
                *left -= data.len() as u64;
                self.signer.iter_mut().for_each(|signer| signer.chunk.update(&data));
                if *left == 0 {
                    self.signer.iter_mut().try_for_each(|signer| signer.check_chunk(signature))?;
                    self.state = State::AfterData;
                }
                return Ok(data);
            }
            let end = input.iter().take(MAX_LINE_BYTES).position(|byte| *byte == b'\n');
            let length = end.map_or(input.len(), |end| end + 1);
            if self.line.len() + length > MAX_LINE_BYTES {
                return Err(malformed());
            }
            self.line.extend_from_slice(&input.split_to(length));
            if end.is_some() {
                let line = String::from_utf8(std::mem::take(&mut self.line));
                self.take_line(line.map_err(|_| malformed())?.trim_end())?;
            }
        }
        Ok(Bytes::new())
    }

    pub(super) fn finish(&self) -> Result {
        require!(
            matches!(self.state, State::Trailer { .. }) && self.line.is_empty(),
            IncompleteBody,
            "the body ends before its last chunk; nothing is stored"
        );
        let needs_signature = self.signer.is_some() && self.trailer.is_some();
        if needs_signature && !self.is_trailer_signed { Err(mismatch()) } else { Ok(()) }
    }

    pub(super) fn trailer(&self) -> Option<(&str, &str)> {
        self.trailer.as_ref().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    fn take_line(&mut self, line: &str) -> Result {
        self.state = match self.state {
            State::Size => {
                let (size, signature) = line.split_once(";chunk-signature=").unwrap_or((line, ""));
                match u64::from_str_radix(size, 16).map_err(|_| malformed())? {
                    0 => {
                        self.signer.iter_mut().try_for_each(|it| it.check_chunk(signature))?;
                        State::Trailer { lines: 0 }
                    }
                    left => State::Data { left, signature: signature.to_owned() },
                }
            }
            State::AfterData if line.is_empty() => State::Size,
            State::Trailer { lines } if lines < MAX_TRAILER_LINES => {
                if !line.is_empty() {
                    self.take_trailer(line)?;
                }
                State::Trailer { lines: lines + 1 }
            }
            _ => return Err(malformed()),
        };
        Ok(())
    }

    fn take_trailer(&mut self, line: &str) -> Result {
        let (name, value) = line.split_once(':').ok_or_else(malformed)?;
        let (name, value) = (name.to_ascii_lowercase(), value.trim());
        match &self.trailer {
            None if name != TRAILER_SIGNATURE => self.trailer = Some((name, value.to_owned())),
            Some((signed, its_value)) if name == TRAILER_SIGNATURE => {
                let hash =
                    hex::encode(digest(&SHA256, format!("{signed}:{its_value}\n").as_bytes()));
                self.signer.iter_mut().try_for_each(|it| it.check("TRAILER", &hash, value))?;
                self.is_trailer_signed = true;
            }
            _ => return Err(malformed()),
        }
        Ok(())
    }
}

impl Signer {
    pub(super) fn new(Signature { scope, date, seed }: &Signature, secret: &str) -> Self {
        let key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
        let derive = |parent, part: &str| key(hmac::sign(&parent, part.as_bytes()).as_ref());
        Self {
            key: scope.split('/').fold(key(format!("AWS4{secret}").as_bytes()), derive),
            date_and_scope: format!("{date}\n{scope}"),
            previous: seed.clone(),
            chunk: Context::new(&SHA256),
        }
    }

    fn check_chunk(&mut self, signature: &str) -> Result {
        let chunk = std::mem::replace(&mut self.chunk, Context::new(&SHA256)).finish();
        let hashes = [digest(&SHA256, b""), chunk].map(hex::encode).join("\n");
        self.check("PAYLOAD", &hashes, signature)
    }

    fn check(&mut self, kind: &str, hashes: &str, signature: &str) -> Result {
        let Self { key, date_and_scope, previous, .. } = self;
        let text = format!("AWS4-HMAC-SHA256-{kind}\n{date_and_scope}\n{previous}\n{hashes}");
        let tag = hex::decode(signature).map_err(|_| mismatch())?;
        hmac::verify(key, text.as_bytes(), &tag).map_err(|_| mismatch())?;
        signature.clone_into(previous);
        Ok(())
    }
}

fn malformed() -> Fault {
    fault!(IncompleteBody, "the body is not valid aws-chunked; nothing is stored")
}

fn mismatch() -> Fault {
    fault!(SignatureDoesNotMatch, "a chunk or the trailer has a wrong signature; nothing is stored")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The example in Amazon's description of the format.
    fn example() -> (Vec<u8>, impl Fn() -> Chunks) {
        let chunks = [
            (65536, "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648"),
            (1024, "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497"),
            (0, "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9"),
        ];
        let body = chunks.map(|(size, signature)| {
            format!("{size:x};chunk-signature={signature}\r\n{}\r\n", "a".repeat(size))
        });
        let signature = Signature {
            scope: "20130524/us-east-1/s3/aws4_request".into(),
            date: "20130524T000000Z".into(),
            seed: "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9".into(),
        };
        let secret = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";
        (body.concat().into(), move || Chunks::new(Some(Signer::new(&signature, secret))))
    }

    fn decode(mut chunks: Chunks, body: &[u8], step: usize) -> Result<Vec<u8>> {
        let mut decoded = Vec::new();
        for piece in body.chunks(step) {
            let mut piece = Bytes::copy_from_slice(piece);
            while !piece.is_empty() {
                decoded.extend(chunks.decode(&mut piece)?);
            }
        }
        chunks.finish().map(|()| decoded)
    }

    #[test]
    fn signed_chunks_decode_however_they_arrive() {
        let (body, chunks) = example();
        for step in [1, 7, 4096, body.len()] {
            assert_eq!(decode(chunks(), &body, step).unwrap(), [b'a'; 66560]);
        }
    }

    #[test]
    fn no_cut_and_no_changed_byte_passes() {
        let (body, chunks) = example();
        let last_line_end = body.len() - 2;
        for at in (0..100).chain(65600..65730).chain(last_line_end - 100..last_line_end) {
            assert!(decode(chunks(), &body[..at], 4096).is_err(), "cut at {at}");
            let mut changed = body.clone();
            changed[at] = b'z';
            assert!(decode(chunks(), &changed, 4096).is_err(), "changed at {at}");
        }
    }

    #[test]
    fn lines_and_trailers_are_bounded() {
        for endless in ["0".repeat(300), format!("0{}", "\r\n".repeat(10)), "0\na:b\nc:d\n".into()]
        {
            assert!(Chunks::new(None).decode(&mut endless.into()).is_err());
        }
    }
}
