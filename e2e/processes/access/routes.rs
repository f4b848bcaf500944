//! Every route of both daemons, by every method, with every kind of token.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use self::For::*;
use super::{WRONG_TOKEN, secured};
use crate::harness::{ADMIN_TOKEN, CLUSTER_SECRET, Process, Site, Wire, random_bytes};

/// Who is let in.
#[derive(Clone, Copy, Debug)]
enum For {
    Public,
    /// No bearer token will do. `lanes` has the callers that do get in.
    Handshake,
    AnyToken,
    Readers,
    PoolReaders,
    Objects,
    Admins,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Holder {
    Invalid,
    OtherPool,
    PoolReader,
    PoolWriter,
    Reader,
    Admin,
}

/// The status page is for browsers, and is no part of the API.
const PAGE_ROUTES: [&str; 2] = ["/", "/page/{file}"];

const MONITOR_ROUTES: &[(&str, For)] = &[
    ("/healthz", Public),
    ("/readyz", Public),
    ("/metrics", Public),
    ("/openapi.json", Public),
    ("/", Public),
    ("/page/{file}", Public),
    ("/v1/peer", Handshake),
    ("/v1/tunnel/{osd}", AnyToken),
    ("/v1/s3-secrets", Admins),
    ("/v1/tokens", Admins),
    ("/v1/tokens/{name}", Admins),
    ("/v1/status", Readers),
    ("/v1/monitors", Readers),
    ("/v1/monitors/{id}", Admins),
    ("/v1/osdmap", Readers),
    ("/v1/pgs", Readers),
    ("/v1/pgs/{pgid}", Readers),
    ("/v1/pgs/{pgid}/upmap", Admins),
    ("/v1/pgs/{pgid}/{action}", Admins),
    ("/v1/osds/{id}/{action}", Admins),
    ("/v1/pgs/{pgid}/explain", Readers),
    ("/v1/osdmap/diff", Readers),
    ("/v1/events", Readers),
    ("/v1/osds", Readers),
    ("/v1/reservations", Readers),
    ("/v1/what-if", Readers),
    ("/v1/ok-to-stop", Readers),
    ("/v1/safe-to-destroy", Readers),
    ("/v1/flags/{flag}", Admins),
    ("/v1/pools", Readers),
    ("/v1/pools/{name}", PoolReaders),
    ("/v1/pools/{name}/snapshots", PoolReaders),
    ("/v1/pools/{name}/snapshots/{snapshot}", Admins),
    ("/v1/pools/{name}/locate/", PoolReaders),
    ("/v1/pools/{name}/locate/{*object}", PoolReaders),
    ("/v1/config", Readers),
    ("/v1/config/{option}", Admins),
];

const OSD_ROUTES: &[(&str, For)] = &[
    ("/healthz", Public),
    ("/readyz", Public),
    ("/metrics", Public),
    ("/openapi.json", Public),
    ("/v1/peer", Handshake),
    ("/v1/admin/dump_recovery_reservations", Readers),
    ("/v1/admin/inventory", Readers),
    ("/v1/admin/pgs/{pgid}", Readers),
    ("/v1/admin/pgs/{pgid}/{action}", Admins),
    ("/v1/pools/{pool}/objects", Objects),
    ("/v1/pools/{pool}/objects/", Objects),
    ("/v1/pools/{pool}/objects/{*name}", Objects),
    ("/v1/pools/{pool}/attributes/", Objects),
    ("/v1/pools/{pool}/attributes/{*name}", Objects),
    ("/v1/pools/{pool}/rollback/", Objects),
    ("/v1/pools/{pool}/rollback/{*name}", Objects),
    ("/v1/pools/{pool}/omap/", Objects),
    ("/v1/pools/{pool}/omap/{*name}", Objects),
];

fn refusal(route: For, is_read: bool, holder: Holder) -> Option<u16> {
    use Holder::*;
    let admitted: &[Holder] = match (route, is_read) {
        (Public, true) => return None,
        (Handshake, _) => return Some(401),
        _ if holder == Invalid => return Some(401),
        (AnyToken, true) => &[Admin, Reader, PoolWriter, PoolReader, OtherPool],
        (PoolReaders | Objects, true) => &[Admin, Reader, PoolWriter, PoolReader],
        (Readers, true) => &[Admin, Reader],
        (Objects, false) => &[Admin, PoolWriter],
        _ => &[Admin],
    };
    (!admitted.contains(&holder)).then_some(403)
}

/// The kinds of token that the OpenAPI document should list.
fn admitted(route: For, is_read: bool) -> Value {
    let kinds = [
        (Holder::Admin, "admin"),
        (Holder::Reader, "reader"),
        (Holder::PoolWriter, "pool-writer"),
        (Holder::PoolReader, "pool-reader"),
        (Holder::OtherPool, "other-pool"),
    ];
    let is_admitted = |holder| refusal(route, is_read, holder).is_none();
    let kinds = kinds.iter().filter(|it| is_admitted(it.0) && !is_admitted(Holder::Invalid));
    json!(kinds.map(|it| it.1).collect::<Vec<_>>())
}

/// As the daemon's own router has them.
fn routes_of(daemon: &Process) -> BTreeSet<String> {
    let log = daemon.output();
    let line = log.lines().find(|line| line.contains("serving these routes")).unwrap();
    // The router's fallback has paths of its own, `/` among them.
    let line = line.split("fallback_router").next().unwrap();
    line.split('"').filter(|it| it.starts_with('/')).map(str::to_owned).collect()
}

#[tokio::test]
async fn every_route_admits_exactly_its_audience_and_is_documented_so() {
    let cluster = secured(Site::secured().await.with("SHOAL_LOG", "info,shoal_net=trace")).await;
    let holders = [
        (Holder::Invalid, None),
        (Holder::Invalid, Some(WRONG_TOKEN.to_owned())),
        (Holder::Invalid, Some(CLUSTER_SECRET.to_owned())),
        (Holder::Invalid, Some(cluster.revoked_token().await)),
        (Holder::OtherPool, Some(cluster.token("a --pool other").await)),
        (Holder::PoolReader, Some(cluster.token("b --pool data --read-only").await)),
        (Holder::PoolWriter, Some(cluster.token("c --pool data").await)),
        (Holder::Reader, Some(cluster.token("d --read-only").await)),
        (Holder::Admin, Some(cluster.token("e").await)),
        (Holder::Admin, Some(ADMIN_TOKEN.to_owned())),
    ];
    for (name, daemon, routes) in
        [("mon-0", cluster.monitor(), MONITOR_ROUTES), ("osd-0", &cluster.osds[0], OSD_ROUTES)]
    {
        let listed: BTreeSet<_> = routes.iter().map(|(route, _)| route.to_string()).collect();
        assert_eq!(routes_of(&cluster.running[name]), listed, "say who may use a new route");
        let document: Value = daemon.with_token(None).call("GET /openapi.json").await.ok().json();
        let paths =
            ["paths", "x-shoal-unlisted"].map(|it| document[it].as_object().unwrap().keys());
        let is_api = |route: &&String| !PAGE_ROUTES.contains(&route.as_str());
        assert_eq!(
            paths.into_iter().flatten().cloned().collect::<BTreeSet<_>>(),
            listed.iter().filter(is_api).map(|route| route.replace('*', "")).collect()
        );
        for &(route, audience) in routes {
            let described = document["paths"].get(route.replace('*', ""));
            // The pool's name is no flag, id or token, and the body no JSON, so nothing is harmed.
            let parts = route.split('/').map(|it| if it.starts_with('{') { "data" } else { it });
            let path = parts.collect::<Vec<_>>().join("/");
            for method in ["GET", "HEAD", "PUT", "POST", "PATCH", "DELETE", "OPTIONS"] {
                let is_read = matches!(method, "GET" | "HEAD");
                let operation = described.and_then(|path| {
                    path.get(method.to_lowercase()).or(path.get("get").filter(|_| is_read))
                });
                if let Some(operation) = operation {
                    assert_eq!(operation["x-shoal-tokens"], admitted(audience, is_read), "{route}");
                }
                for (holder, token) in &holders {
                    let (request, body) =
                        (format!("{method} {path}"), if is_read { "" } else { "?" });
                    let reply = daemon.with_token(token.as_deref()).send(&request, &[], body).await;
                    let refused = Some(reply.status).filter(|status| matches!(status, 401 | 403));
                    assert_eq!(
                        refused,
                        refusal(audience, is_read, *holder),
                        "{holder:?}: {reply:?}"
                    );
                    assert_eq!(reply.header("www-authenticate").is_some(), reply.status == 401);
                    if let Some(status) = refused.filter(|_| method != "HEAD") {
                        reply.refused(status);
                    }
                    if described.is_some() && refused.is_none() {
                        assert_eq!(operation.is_some(), reply.status != 405, "{reply:?}");
                    }
                    // A read that only admins may make is a choice, and not an oversight.
                    if let (Admins, "GET", Holder::Admin) = (audience, method, holder) {
                        assert!(reply.status == 405 || route == "/v1/tokens", "{reply:?}");
                    }
                }
            }
        }
    }
}

#[tokio::test]
async fn no_spelling_of_a_path_takes_a_pool_token_into_another_pool() {
    let cluster = secured(Site::secured().await).await;
    let (osd, token) = (&cluster.osds[0], cluster.token("a --pool data").await);
    let bearer = format!("Authorization: Bearer {token}");
    for (path, status) in [
        ("/v1/pools/%64ata/objects/x", 200),
        ("/v1/pools/data/objects/../../other/objects/x", 200),
        ("/v1/pools/%6fther/objects/x", 403),
        ("/v1/pools/%2564ata/objects/x", 403),
        ("/v1/pools/DATA/objects/x", 403),
        ("/v1/pools/data%2F..%2Fother/objects/x", 403),
        ("/v1/pools/other/objects/../../data/objects/x", 403),
        ("/v1/pools/other/objects/x?pool=data", 403),
        ("/v1/pools/other/objects/%ff", 403),
        ("/v1/pools/absent/objects/x", 403),
        ("/v1/pools/data/../other/objects/x", 404),
        ("/healthz/../v1/pools/other/objects/x", 404),
    ] {
        let mut wire = Wire::open(osd.address, &format!("PUT {path}"), &[&bearer]).await;
        assert_eq!(wire.status().await, status, "{path}");
    }
    let pools: Vec<String> = osd.inventory().await.into_iter().map(|line| line.pool).collect();
    assert_eq!(pools, ["data", "data"]);
    assert_eq!(osd.call("GET /v1/admin/inventory?pool=data").await.ok().text().lines().count(), 2);
    assert_eq!(osd.call("GET /v1/admin/inventory?pool=other").await.ok().text(), "");
    osd.call("GET /v1/admin/inventory?pool=absent").await.refused(404);

    // The whole of it is sent before the status is read.
    let (upload, length) = (random_bytes(32 << 20), format!("Content-Length: {}", 32 << 20));
    for (header, status) in [("X-None: 1", 401), (&bearer, 403)] {
        let mut wire =
            Wire::open(osd.address, "PUT /v1/pools/other/objects/x", &[header, &length]).await;
        wire.send(&upload).await;
        assert_eq!(wire.status().await, status);
    }
}
