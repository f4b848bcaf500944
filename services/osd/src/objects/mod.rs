//! The HTTP routes for objects. They go through an ordinary client, so any OSD serves any object.
//!
//! A name takes up the whole rest of a path, so attributes, omap and rollback have routes of
//! their own beside `objects`, where no name can collide with them.

mod attributes;
mod conditions;
mod data;
mod listing;
mod omap;
mod range;
mod snapshots;
mod submission;
#[cfg(test)]
mod tests;

use axum::extract::{FromRequestParts, Request};
use axum::routing::any;
use http::request::Parts;
use http::{Method, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;
use shoal_client::{ByteRange, Client, Error, Object, PgId, Pool};
use shoal_net::http::openapi::{Input, Operation, Parameter, Routes};
use shoal_net::http::{ApiError, BodyReader, Path};
use shoal_net::{Budget, Shares};
use shoal_protocol::object::ObjectName;
use tokio::time::{Instant, timeout};

/// For uploads, and as much again for downloads: three of the largest objects.
const BUDGET_BYTES: usize = 192 << 20;
/// A body up to this size takes nothing from a budget, so that small requests never queue behind
/// large ones. The limit on connections bounds them.
const SMALL_BODY_BYTES: usize = 128 << 10;

pub(crate) fn routes(client: Client) -> Routes {
    let (uploads, downloads) = (Shares::new(BUDGET_BYTES), Budget::new(BUDGET_BYTES));
    let nameless = [
        "/v1/pools/{pool}/objects/",
        "/v1/pools/{pool}/attributes/",
        "/v1/pools/{pool}/omap/",
        "/v1/pools/{pool}/rollback/",
    ];
    let named =
        data::routes().merge(attributes::routes()).merge(omap::routes()).merge(snapshots::routes());
    let named = named.each(|method, operation| {
        let operation = conditions::describe(operation);
        match *method {
            Method::GET | Method::HEAD => {
                operation.answers(304, None).answer_header(200, "ETag", conditions::ETAG_MEANING)
            }
            _ => operation,
        }
    });
    nameless
        .into_iter()
        .fold(named, |all, path| all.unlisted(path, any(empty_name), "It refuses an empty name."))
        .merge(listing::routes())
        .each(|method, operation| {
            let operation = match *method {
                Method::GET | Method::HEAD | Method::POST => {
                    operation.refuses(404, &["no_such_snapshot"])
                }
                _ => operation,
            };
            operation
                .refuses(400, &["invalid"])
                .refuses(404, &["no_such_pool"])
                .refuses(503, &["unavailable", "damaged"])
        })
        .with_state(Objects { client, uploads, downloads })
}

#[derive(Clone)]
struct Objects {
    client: Client,
    /// By PG, since an upload holds its memory for as long as its PG is stuck.
    uploads: Shares<Option<PgId>>,
    downloads: Budget,
}

/// The object that a path names.
struct Target {
    pool: Pool,
    name: ObjectName,
}

/// For a route that takes no query parameter.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NoParameters {}

impl FromRequestParts<Objects> for Target {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, objects: &Objects) -> Result<Self, ApiError> {
        let Path((pool, name)) =
            Path::<(String, String)>::from_request_parts(parts, objects).await?;
        Ok(Self { pool: objects.client.pool(pool), name: object_name(&name)? })
    }
}

impl Input for Target {
    fn describe(operation: Operation) -> Operation {
        operation
            .with(pool_name())
            .with(Parameter::object("name"))
            .refuses(400, &["bad_path", "bad_name"])
            .refuses(404, &["no_such_object"])
    }
}

impl Target {
    /// Its time comes out of the request's, so that several reads share one deadline.
    async fn read(&mut self, range: ByteRange) -> Result<Object, ApiError> {
        let since = Instant::now();
        let read = self.pool.get_range(&self.name, range).await;
        self.spend_time(since);
        read.map_err(api_error)
    }

    /// Waits for memory. The wait comes out of the time that the request has for the cluster.
    async fn wait_for<Room>(&mut self, room: impl Future<Output = Room>) -> Result<Room, ApiError> {
        let (since, patience) = (Instant::now(), self.pool.timeout());
        let room = timeout(patience, room).await.map_err(|_| {
            ApiError::unavailable(
                "busy",
                "this OSD is holding too many large transfers, and nothing changed; try again, or \
                 use another OSD",
            )
        })?;
        self.spend_time(since);
        Ok(room)
    }

    fn spend_time(&mut self, since: Instant) {
        self.pool = self.pool.with_timeout(self.pool.timeout().saturating_sub(since.elapsed()));
    }
}

fn pool_name() -> Parameter {
    Parameter::name("pool", "The pool's name.")
}

fn object_name(name: &str) -> Result<ObjectName, ApiError> {
    ObjectName::new(name).map_err(|error| ApiError::bad_request("bad_name", error.to_string()))
}

async fn empty_name(request: Request) -> ApiError {
    BodyReader::new(request.into_body()).discard().await;
    ApiError::bad_request("bad_name", "the path ends where the object's name should be; add one")
}

fn api_error(error: Error) -> ApiError {
    let (status, code) = match error {
        Error::NotFound => (StatusCode::NOT_FOUND, "no_such_object"),
        Error::NoSuchPool(_) => (StatusCode::NOT_FOUND, "no_such_pool"),
        Error::NoSuchSnapshot(_) => (StatusCode::NOT_FOUND, "no_such_snapshot"),
        Error::ConditionFailed { .. } => (StatusCode::PRECONDITION_FAILED, "condition_failed"),
        Error::Invalid(_) => (StatusCode::BAD_REQUEST, "invalid"),
        Error::TooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
        Error::OutcomeUnknown(_) => (StatusCode::SERVICE_UNAVAILABLE, "outcome_unknown"),
        Error::Full(_) => (StatusCode::INSUFFICIENT_STORAGE, "full"),
        Error::Damaged(_) => (StatusCode::SERVICE_UNAVAILABLE, "damaged"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
    };
    ApiError::new(status, code, error.to_string())
}
