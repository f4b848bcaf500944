//! The route by which a caller reaches an OSD through this monitor.

use axum::extract::State;
use axum::response::Response;
use shoal_map::Osd;
use shoal_net::TunnelRequest;
use shoal_net::http::{ApiError, Path};

use super::Api;

pub(super) const MAX_TUNNELS: usize = 256;

/// It needs no quorum, and dials only where the osdmap has an OSD that is up.
pub(super) async fn open(
    State(api): State<Api>,
    Path(name): Path<String>,
    request: TunnelRequest,
) -> Result<Response, ApiError> {
    let state = api.monitor.state();
    let map = state.cluster().ok_or_else(|| api.no_quorum())?.map();
    let is_named = |osd: &&Osd| {
        name.parse().is_ok_and(|id| osd.id == id) || uuid::Uuid::try_parse(&name) == Ok(osd.uuid)
    };
    let osd = map.osds().find(is_named).ok_or_else(|| {
        ApiError::not_found("no_such_osd", "no OSD has that id or UUID; see `shoal osd tree`")
    })?;
    if !osd.is_up {
        let message = format!("{} is down; see `shoal osd tree`", osd.id);
        return Err(ApiError::unavailable("osd_is_down", message));
    }
    let permit = api.tunnels.clone().try_acquire_owned().map_err(|_| {
        let message = format!("this monitor has {MAX_TUNNELS} tunnels open; try again, or another");
        ApiError::unavailable("busy", message)
    })?;
    Ok(request.accept(&osd.address, permit).await)
}
