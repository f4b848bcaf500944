//! `GET /v1/admin/inventory`: what this OSD's own disk holds, read afresh.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use futures_util::{TryStreamExt, stream};
use http::header::CONTENT_TYPE;
use schemars::JsonSchema;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use shoal_map::{Epoch, OsdMap, PoolId};
use shoal_net::http::{ApiError, Query};
use shoal_protocol::api::InventoryLine;
use shoal_store::{Reader, Walk};

use crate::admin::not_up;
use crate::shared::Shared;

pub(crate) const JSON_LINES: &str = "application/x-ndjson";
/// A batch ends at either of these. A request holds a thread only while a batch is made.
const BATCH_TEXT_BYTES: usize = 64 << 10;
const BATCH_DATA_BYTES: u64 = 16 << 20;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Scope {
    /// The name of the only pool to list.
    pool: Option<String>,
}

struct Inventory {
    reader: Reader,
    map: Arc<OsdMap>,
    only: Option<PoolId>,
    walk: Option<Walk>,
}

/// A walk that fails cuts the response off, so that a part never passes for the whole.
pub(crate) async fn stream(
    State(shared): State<Arc<Shared>>,
    Query(scope): Query<Scope>,
) -> Result<Response, ApiError> {
    let inventory = shared.ask(|core, reader, _| {
        Some(Inventory { reader: reader.clone(), map: core.map()?.clone(), only: None, walk: None })
    });
    let mut inventory = inventory.await.flatten().ok_or_else(not_up)?;
    if let Some(name) = scope.pool {
        let pool = inventory.map.pool_by_name(&name).ok_or_else(|| {
            let message = format!("this OSD knows no pool {name:?}; `shoal pool ls` lists them");
            ApiError::not_found("no_such_pool", message)
        })?;
        inventory.only = Some(pool.id);
    }
    let batches = stream::try_unfold(inventory, move |inventory| {
        let shared = shared.clone();
        async move { shared.on_thread(&shared.inventory_threads, || inventory.next_batch()).await? }
    });
    let batches = batches.inspect_err(|error| tracing::error!("the inventory failed: {error}"));
    Ok(([(CONTENT_TYPE, JSON_LINES)], Body::from_stream(batches)).into_response())
}

impl Inventory {
    fn next_batch(mut self) -> anyhow::Result<Option<(Vec<u8>, Self)>> {
        let walk = match &mut self.walk {
            Some(walk) => walk,
            None => {
                let is_wanted = |pool| {
                    self.map.pool(pool).is_some() && self.only.is_none_or(|only| only == pool)
                };
                self.walk.insert(self.reader.walk(|copy| is_wanted(copy.pg.pool))?)
            }
        };
        let (mut text, mut data_bytes) = (Vec::new(), 0);
        while text.len() < BATCH_TEXT_BYTES && data_bytes < BATCH_DATA_BYTES {
            let mut digest = Sha256::new();
            let Some(held) = walk.next_object(|part| digest.update(part))? else { break };
            let pool = self.map.pool(held.copy.pg.pool).expect("the walk skips other pools");
            let line = InventoryLine {
                pool: pool.name.clone(),
                pgid: held.copy.pg.to_string(),
                name: held.object.name.to_string(),
                shard: held.copy.shard.number(),
                snapshot: (!held.object.is_head()).then_some(Epoch(held.object.snapshot.0)),
                version: held.version.to_string(),
                size: held.size,
                sha256: held.damage.is_none().then(|| hex::encode(digest.finalize())),
                error: held.damage.map(|damage| damage.cause),
            };
            serde_json::to_writer(&mut text, &line)?;
            text.push(b'\n');
            data_bytes += held.size;
        }
        Ok((!text.is_empty()).then_some((text, self)))
    }
}
