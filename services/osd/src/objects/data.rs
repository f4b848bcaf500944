//! `/v1/pools/{pool}/objects/{name}`

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{
    ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderMap, HeaderName, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;
use shoal_client::{ByteRange, MAX_OBJECT_BYTES, Metadata, Object};
use shoal_net::http::openapi::{Content, Operation, Parameter, Routes};
use shoal_net::http::{ApiError, Query};

use super::conditions::{self, etag_header};
use super::snapshots::SnapshotParameter;
use super::submission::{Submission, responding};
use super::{Objects, SMALL_BODY_BYTES, Target, api_error, attributes, range};

/// Stored bytes are a user's, and must never run as a page of this origin.
pub(super) const OPAQUE_DATA: [(HeaderName, &str); 2] =
    [(CONTENT_TYPE, "application/octet-stream"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];

#[derive(Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "PutParameters")]
#[schemars(with = "PutParameters")]
pub(super) enum Placement {
    Whole,
    At(u64),
    End,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct PutParameters {
    /// Writes at this byte, and keeps the rest. A gap reads as zeros.
    offset: Option<u64>,
    /// Writes at the end. It cannot go with `offset`.
    #[serde(default)]
    append: bool,
}

pub(super) fn routes() -> Routes<Objects> {
    const PATH: &str = "/v1/pools/{pool}/objects/{*name}";
    let of_put = responding("putObject", "Writes an object of up to 64 MiB, or a part of one")
        .detail("An absent object is created. Each `X-Shoal-Meta-NAME` header sets an attribute.")
        .detail("With neither `offset` nor `append` it replaces all: data, attributes and omap.")
        .detail("An erasure-coded pool takes no `offset` but the object's size.")
        .takes(Content::bytes());
    let reading = |id, summary| {
        Operation::new(id, summary)
            .detail("Each attribute is an `X-Shoal-Meta-NAME` header of the answer.")
            .answers(200, Content::bytes())
    };
    let ranges = "`bytes=FIRST-LAST`, `bytes=FIRST-` or `bytes=-COUNT`. Several get all of it.";
    let of_get = reading("getObject", "An object's data")
        .with(Parameter::header("Range", ranges))
        .with(Parameter::header("If-Range", "`Range` applies only if this is the object's ETag."))
        .answers(206, Content::bytes())
        .answer_header(206, "ETag", conditions::ETAG_MEANING)
        .answer_header(206, "Content-Range", "`bytes FIRST-LAST/SIZE`")
        .refuses(416, &["bad_range"])
        .answer_header(416, "Content-Range", "`bytes */SIZE`");
    Routes::default()
        .put(PATH, put, of_put)
        .get(PATH, get, of_get)
        .head(PATH, head, reading("headObject", "An object's size, ETag and attributes"))
        .delete(
            PATH,
            delete,
            Operation::new("deleteObject", "Deletes an object").answers(204, None),
        )
        .each(|_, it| it.tag("objects"))
}

async fn put(
    request: Submission<Placement, { MAX_OBJECT_BYTES as usize }>,
) -> Result<Response, ApiError> {
    let (Target { pool, name }, data) = (&request.target, request.body.clone());
    let attributes = attributes::from_headers(&request.headers)?;
    let patch = match request.parameters {
        Placement::Whole => {
            let put = pool.put(name, data).attributes(attributes);
            return request.respond(put).await;
        }
        Placement::At(offset) => pool.write_at(name, offset, data),
        Placement::End => pool.append(name, data),
    };
    request.respond(patch.attributes(attributes)).await
}

async fn delete(
    request: Submission<SnapshotParameter, SMALL_BODY_BYTES>,
) -> Result<StatusCode, ApiError> {
    let delete = request.parameters.of(&request.target.pool).delete(&request.target.name);
    request.commit(delete).await.map(|_| StatusCode::NO_CONTENT)
}

async fn head(
    target: Target,
    Query(snapshot): Query<SnapshotParameter>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let condition = conditions::condition(&headers)?;
    let metadata = snapshot.of(&target.pool).stat(&target.name).await.map_err(api_error)?;
    Ok(conditions::unmet(&condition, metadata.version).unwrap_or_else(|| {
        ([(CONTENT_LENGTH, metadata.size)], describing(&metadata, Bytes::new())).into_response()
    }))
}

/// The size is not known until the object is read, and a large read must first reserve its
/// memory. So the first read is small, and one that falls short is made again with enough room.
/// The response always comes from a single read, and so from a single version.
async fn get(
    State(objects): State<Objects>,
    mut target: Target,
    Query(snapshot): Query<SnapshotParameter>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    target.pool = snapshot.of(&target.pool);
    let condition = conditions::condition(&headers)?;
    let mut range = range::requested(&headers);
    let (mut room, mut permit) = (SMALL_BODY_BYTES as u64, None);
    loop {
        let wanted = range.unwrap_or(ByteRange::ALL);
        let read = target.read(range::clipped(wanted, room));
        let Object { metadata, data, .. } = read.await?;
        if let Some(response) = conditions::unmet(&condition, metadata.version) {
            return Ok(response);
        }
        if range.take_if(|_| !conditions::allows_range(&headers, metadata.version)).is_some() {
            continue;
        }
        let offsets = wanted.within(metadata.size);
        let needed = offsets.end - offsets.start;
        if needed > room {
            drop(data);
            // An object that has grown since the last read may well grow again.
            room = if permit.take().is_some() { needed.max(MAX_OBJECT_BYTES) } else { needed };
            permit = Some(target.wait_for(objects.downloads.reserve(room as usize)).await?);
            continue;
        }
        let data = match permit {
            Some(permit) => permit.attach(data),
            None => data,
        };
        return Ok(match range {
            None => describing(&metadata, data),
            Some(_) if offsets.is_empty() => unsatisfiable(metadata.size),
            Some(_) => {
                let served =
                    format!("bytes {}-{}/{}", offsets.start, offsets.end - 1, metadata.size);
                let response = describing(&metadata, data);
                (StatusCode::PARTIAL_CONTENT, [(CONTENT_RANGE, served)], response).into_response()
            }
        });
    }
}

fn describing(metadata: &Metadata, data: Bytes) -> Response {
    let (etag, attributes) =
        (etag_header(metadata.version), attributes::to_headers(&metadata.attributes));
    (OPAQUE_DATA, [(ACCEPT_RANGES, "bytes")], etag, attributes, data).into_response()
}

fn unsatisfiable(size: u64) -> Response {
    let message = format!(
        "Range is malformed or selects none of the object's {size} bytes; give bytes=FIRST-LAST, \
         bytes=FIRST- or bytes=-COUNT"
    );
    let error = ApiError::new(StatusCode::RANGE_NOT_SATISFIABLE, "bad_range", message);
    ([(CONTENT_RANGE, format!("bytes */{size}"))], error).into_response()
}

impl TryFrom<PutParameters> for Placement {
    type Error = &'static str;

    fn try_from(PutParameters { offset, append }: PutParameters) -> Result<Self, &'static str> {
        match (offset, append) {
            (None, false) => Ok(Self::Whole),
            (Some(offset), false) => Ok(Self::At(offset)),
            (None, true) => Ok(Self::End),
            (Some(_), true) => Err("give offset or append, not both"),
        }
    }
}
