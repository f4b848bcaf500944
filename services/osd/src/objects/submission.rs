//! What every writing route does first: check the request, and take its whole body into memory.
//!
//! Nothing is sent to the cluster until the body is complete, so a broken upload changes nothing.

use axum::body::HttpBody;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_RANGE, EXPECT};
use http::request::Parts;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use shoal_client::write::Write;
use shoal_client::{Condition, Error, MAX_OBJECT_BYTES, PgId, Written};
use shoal_net::Shares;
use shoal_net::http::openapi::{Content, Input, Operation, Parameter};
use shoal_net::http::{ApiError, BodyReader, Json, Query};
use shoal_protocol::api::ListedObject;

use super::conditions::{self, etag, etag_header};
use super::{Objects, SMALL_BODY_BYTES, Target, api_error};

const MAX_IDEMPOTENCY_KEY_BYTES: usize = 1024;
/// Pieces of a body that are held as they came. Each can pin a whole read buffer.
const MAX_HELD_PIECES: usize = 16;

/// A request to change an object, with a body of at most `LIMIT` bytes.
pub(super) struct Submission<Parameters, const LIMIT: usize> {
    pub(super) target: Target,
    pub(super) parameters: Parameters,
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
    condition: Condition,
    idempotency_key: Option<Vec<u8>>,
}

impl<Parameters, const LIMIT: usize> Submission<Parameters, LIMIT> {
    /// Makes the write, under the request's conditions and idempotency key.
    pub(super) async fn commit<Kind>(self, write: Write<Kind>) -> Result<Written, ApiError>
    where
        Write<Kind>: IntoFuture<Output = Result<Written, Error>>,
    {
        let mut write = write.condition(self.condition);
        if let Some(key) = self.idempotency_key {
            write = write.idempotency_key(key);
        }
        write.await.map_err(write_error)
    }

    /// Commits, and answers with the object as a listing would now show it.
    pub(super) async fn respond<Kind>(self, write: Write<Kind>) -> Result<Response, ApiError>
    where
        Write<Kind>: IntoFuture<Output = Result<Written, Error>>,
    {
        let name = self.target.name.to_string();
        let Written { version, size, .. } = self.commit(write).await?;
        let object = ListedObject { name, size, etag: etag(version) };
        Ok((etag_header(version), Json(object)).into_response())
    }
}

impl<Parameters: DeserializeOwned + Send, const LIMIT: usize> Submission<Parameters, LIMIT> {
    async fn receive(
        mut parts: Parts,
        body: &mut BodyReader,
        length: Option<u64>,
        objects: &Objects,
    ) -> Result<Self, ApiError> {
        if length.is_some_and(|length| length > LIMIT as u64) {
            return Err(too_large(LIMIT));
        }
        let mut target = Target::from_request_parts(&mut parts, objects).await?;
        let Query(parameters) = Query::from_uri(&parts.uri)?;
        let headers = parts.headers;
        if headers.contains_key(CONTENT_RANGE) {
            let message = "a write takes no Content-Range; give ?offset=N to write a range";
            return Err(ApiError::bad_request("bad_header", message));
        }
        let (condition, idempotency_key) =
            (conditions::condition(&headers)?, idempotency_key(&headers)?);
        let most = length.map_or(LIMIT, |length| length as usize);
        let body = buffer(body, most, &mut target, &objects.uploads).await?;
        Ok(Self { target, parameters, headers, body, condition, idempotency_key })
    }
}

impl<Parameters: DeserializeOwned + Send, const LIMIT: usize> FromRequest<Objects>
    for Submission<Parameters, LIMIT>
{
    type Rejection = ApiError;

    async fn from_request(request: Request, objects: &Objects) -> Result<Self, ApiError> {
        let (parts, body) = request.into_parts();
        let (length, awaits_permission) =
            (body.size_hint().exact(), parts.headers.contains_key(EXPECT));
        let mut body = BodyReader::new(body);
        let result = Self::receive(parts, &mut body, length, objects).await;
        if length.is_none_or(|length| length <= MAX_OBJECT_BYTES) {
            body.discard().await;
        } else if !awaits_permission {
            // The refusal goes out at once, but a client that sends before it reads may yet see it.
            tokio::spawn(body.discard());
        }
        result
    }
}

impl<Parameters: JsonSchema, const LIMIT: usize> Input for Submission<Parameters, LIMIT> {
    fn describe(operation: Operation) -> Operation {
        let key = "1 to 1,024 bytes. Writes to one object with the same key are applied once, and \
                   all get the first answer. So a repeat settles `outcome_unknown`.";
        Query::<Parameters>::describe(Target::describe(operation))
            .with(Parameter::header("Idempotency-Key", key))
            .refuses(400, &["incomplete_body"])
            .refuses(413, &["too_large"])
            .refuses(503, &["outcome_unknown"])
            .refuses(507, &["full"])
    }
}

/// A write that ends with [`Submission::respond`].
pub(super) fn responding(id: &'static str, summary: &'static str) -> Operation {
    Operation::new(id, summary).answers(200, Content::json::<ListedObject>()).answer_header(
        200,
        "ETag",
        conditions::ETAG_MEANING,
    )
}

/// Over HTTP, every write that times out has an unknown outcome. Even if this request was never
/// sent on, it may repeat an earlier one that was.
pub(super) fn write_error(error: Error) -> ApiError {
    api_error(match error {
        Error::Unavailable(cause) => Error::OutcomeUnknown(cause),
        error => error,
    })
}

pub(super) fn idempotency_key(headers: &HeaderMap) -> Result<Option<Vec<u8>>, ApiError> {
    let mut keys = headers.get_all("idempotency-key").iter();
    match (keys.next(), keys.next()) {
        (None, _) => Ok(None),
        (Some(key), None) if (1..=MAX_IDEMPOTENCY_KEY_BYTES).contains(&key.len()) => {
            Ok(Some(key.as_bytes().to_vec()))
        }
        _ => Err(ApiError::bad_request(
            "bad_header",
            format!("give one Idempotency-Key, of 1 to {MAX_IDEMPOTENCY_KEY_BYTES} bytes"),
        )),
    }
}

/// Reads a body of at most `most` bytes, and copies it at most once.
///
/// A large one reserves all that it may need in one step. Were it to reserve as it grew, many
/// half-read bodies could use up the budget and wait for each other.
pub(super) async fn buffer(
    body: &mut BodyReader,
    most: usize,
    target: &mut Target,
    budget: &Shares<Option<PgId>>,
) -> Result<Bytes, ApiError> {
    let (mut held, mut received) = (Vec::new(), 0);
    let mut next = async |received: &mut usize| {
        let piece = body.next().await?;
        *received += piece.as_ref().map_or(0, Bytes::len);
        if *received > most { Err(too_large(most)) } else { Ok(piece) }
    };
    while received <= SMALL_BODY_BYTES && held.len() < MAX_HELD_PIECES {
        match next(&mut received).await? {
            Some(piece) => held.push(piece),
            None if held.len() == 1 => return Ok(held.remove(0)),
            None => return Ok(held.concat().into()),
        }
    }
    let mut permit = None;
    if most > SMALL_BODY_BYTES {
        let pg = target.pool.pg_of(&target.name);
        permit = Some(target.wait_for(budget.reserve(pg, most)).await?);
    }
    // Pages that are never written cost nothing.
    let mut whole = Vec::with_capacity(most);
    held.into_iter().for_each(|piece| whole.extend_from_slice(&piece));
    while let Some(piece) = next(&mut received).await? {
        whole.extend_from_slice(&piece);
    }
    Ok(match permit {
        Some(permit) => permit.attach(whole),
        None => whole.into(),
    })
}

fn too_large(limit: usize) -> ApiError {
    ApiError::too_large(format!(
        "this route takes a body of at most {limit} bytes; split the data over several objects or \
         keys"
    ))
}
