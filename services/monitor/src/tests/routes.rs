use axum::http::HeaderMap;
use axum::routing::{get, post};
use shoal_net::http::{ApiError, Json};
use shoal_protocol::api::{OSD_UUID_HEADER, PgQuery};

use super::*;

#[tokio::test]
async fn bad_requests_get_their_status_and_change_nothing() {
    let monitors = Monitors::formed(1).await;
    monitors.ok(0, "PUT /v1/pools/data", "").await;
    let long_name = format!("GET /v1/pools/data/locate/{}", "x".repeat(1025));
    for (status, request, body) in [
        (400, "PUT /v1/flags/nosuch", ""),
        (400, "PUT /v1/config/nosuch", "1"),
        (400, "DELETE /v1/config/nosuch", ""),
        (400, "PUT /v1/config/full_ratio", "2"),
        (400, "PUT /v1/config/full_ratio", "\"0.5\""),
        (400, "PUT /v1/config/full_ratio", ""),
        (400, "PUT /v1/config/osd_max_backfills", "1.5"),
        (400, "POST /v1/osds/0/explode", ""),
        (400, "POST /v1/osds/-1/out", ""),
        (400, "PUT /v1/pools/a%20b", ""),
        (400, "PUT /v1/pools/new", "{"),
        (400, "PUT /v1/pools/new", "[3, 2, 32, 0]"),
        (400, "PUT /v1/pools/new", r#"{"sise": 3}"#),
        (400, "PUT /v1/pools/new", r#"{"size": 300}"#),
        (400, "PUT /v1/pools/new", r#"{"size": 2, "min_size": 3}"#),
        (400, "PUT /v1/pools/new", r#"{"erasure": {"k": 1, "m": 1}}"#),
        (400, "PUT /v1/pools/new", r#"{"erasure": {"k": 2, "m": 0}}"#),
        (400, "GET /v1/osdmap?epoch=x", ""),
        (400, "GET /v1/pgs/x", ""),
        (400, "GET /v1/pools/data/locate/", ""),
        (400, &long_name, ""),
        (404, "POST /v1/osds/0/out", ""),
        (404, "GET /v1/osdmap?epoch=0", ""),
        (404, "GET /v1/osdmap?epoch=3", ""),
        (404, "GET /v1/pgs/1.20", ""),
        (404, "GET /v1/pools/new", ""),
        (404, "GET /v1/pools/new/locate/x", ""),
        (404, "DELETE /v1/pools/new", ""),
        (404, "DELETE /v1/pools/new?confirm=true", ""),
        (409, "DELETE /v1/pools/data", ""),
        (409, "DELETE /v1/pools/data?confirm=false", ""),
        (409, "PUT /v1/pools/data", r#"{"pg_num": 64}"#),
    ] {
        let (found, answer) = monitors.served(0, request, body).await;
        assert_eq!(found, status, "{request} {body}: {answer}");
        assert!(answer["error"]["code"].is_string() && answer["error"]["message"].is_string());
    }
    assert_eq!(monitors.ok(0, "GET /v1/osdmap", "").await["epoch"], 2);
}

#[tokio::test]
async fn pools_flags_and_options_are_set_and_cleared() {
    let monitors = Monitors::formed(1).await;
    let ok = async |request, body| monitors.ok(0, request, body).await;
    let pool = json!({
        "id": 1, "name": "data", "size": 3, "min_size": 2, "pg_num": 32, "recovery_priority": 0,
        "erasure": null, "snapshots": []
    });
    assert_eq!(ok("PUT /v1/pools/data", "").await, pool);
    assert_eq!(ok("GET /v1/pools/data", "").await, pool);
    assert_eq!(ok("GET /v1/pools", "").await, json!([pool]));
    assert_eq!(ok("GET /v1/status", "").await["pgs"]["by_state"], json!({"stale": 32}));
    assert_eq!(ok("GET /v1/pgs", "").await[31]["pgid"], "1.1f");

    for (path, name) in [("a/b//c", "a/b//c"), ("%2F%C3%A9%20%3F", "/é ?"), ("/x/", "/x/")] {
        let seed = shoal_map::ObjectHash::of(name).0.reverse_bits() % 32;
        let located = monitors.ok(0, &format!("GET /v1/pools/data/locate/{path}"), "").await;
        assert_eq!(located["pgid"], format!("1.{seed:x}"), "{name}");
    }

    ok("PUT /v1/config/mon_osd_down_out_interval", "2.5").await;
    assert_eq!(ok("GET /v1/config", "").await["mon_osd_down_out_interval"], 2.5);
    ok("DELETE /v1/config/mon_osd_down_out_interval", "").await;
    assert_eq!(ok("GET /v1/config", "").await["mon_osd_down_out_interval"], json!(600));
    ok("PUT /v1/flags/noout", "").await;
    ok("DELETE /v1/flags/noout", "").await;
    ok("DELETE /v1/pools/data?confirm=true", "").await;
    let map = ok("GET /v1/osdmap", "").await;
    assert_eq!((&map["epoch"], &map["flags"], &map["pools"]), (&json!(7), &json!([]), &json!([])));
}

#[tokio::test]
async fn a_pg_is_relayed_from_its_primary_or_described_by_the_monitor() {
    let monitors = Monitors::formed(1).await;
    let ok = async |request, body| monitors.ok(0, request, body).await;
    let (address, _claim) = claim_port();
    ok("PUT /v1/flags/nodown", "").await;
    ok("PUT /v1/pools/data", r#"{"size": 1, "pg_num": 1}"#).await;
    let link = monitors.subscribe(0, 0).await;
    link.sender.send(&ToMonitor::Boot(boot(&address)));
    monitors.until(0, "GET /v1/status", |status| status["osds"]["up"] == 1).await;
    assert_eq!(ok("GET /v1/pgs/1.0", "").await["state_path"], "PrimarySilent");

    let view = || PgQuery { state: "active".to_owned(), epoch: Epoch(4), ..PgQuery::default() };
    let primary = axum::Router::new().route("/v1/admin/pgs/1.0", get(async move || Json(view())));
    stand_in(&address, primary).await;
    monitors.until(0, "GET /v1/pgs/1.0", |query| query["state"] == "active").await;

    ok("POST /v1/osds/0/out", "").await;
    ok("POST /v1/osds/osd.0/in", "").await;
    assert_eq!(ok("GET /v1/pgs/1.0", "").await["state"], "peering");

    ok("POST /v1/osds/0/down", "").await;
    let query = ok("GET /v1/pgs/1.0", "").await;
    assert_eq!((&query["state"], &query["blocked_by"]), (&json!("stale"), &json!([0])));
    let lines = [r#"shoal_osd_up{osd="0"} 0"#, r#"shoal_osd_in{osd="0"} 1"#, "shoal_pg_temp 0"];
    monitors.until(0, "GET /metrics", |page| has_lines(page, &lines)).await;
}

#[tokio::test]
async fn an_action_names_its_osd_and_stays_in_doubt_when_the_quorum_goes() {
    let mut monitors = Monitors::formed(2).await;
    let (address, _claim) = claim_port();
    monitors.ok(0, "PUT /v1/flags/nodown", "").await;
    monitors.ok(0, "PUT /v1/pools/data", r#"{"size": 1, "pg_num": 1}"#).await;
    let (link, boot) = (monitors.subscribe(0, 0).await, boot(&address));
    link.sender.send(&ToMonitor::Boot(boot.clone()));
    monitors.until(0, "GET /v1/status", |status| status["osds"]["up"] == 1).await;

    let (note, mut named) = tokio::sync::mpsc::unbounded_channel();
    let act = async move |headers: HeaderMap| {
        let _ = note.send(headers.get(OSD_UUID_HEADER).cloned());
        ApiError::unavailable("outcome_unknown", "it was interrupted")
    };
    let primary = axum::Router::new().route("/v1/admin/pgs/1.0/repair", post(act));
    stand_in(&address, primary).await;
    let url = format!("http://{}/v1/pgs/1.0/repair", monitors.addresses[0]);
    let asking = tokio::spawn(monitors.client.post(url).send());
    let named = timeout(PATIENCE, named.recv()).await.unwrap().flatten();
    assert_eq!(named.unwrap(), boot.uuid.to_string());
    monitors.stop(1).await;
    let answer = asking.await.unwrap().unwrap().text().await.unwrap();
    assert!(answer.contains("outcome_unknown"), "{answer}");
}

#[tokio::test]
async fn every_monitor_exports_the_clusters_figures_until_no_leader_has_answered_for_a_while() {
    let mut monitors = Monitors::formed(3).await;
    let no_pool = ["shoal_fewest_copies NaN", "shoal_recovery_eta_seconds 0"];
    monitors.until(0, "GET /metrics", |page| has_lines(page, &no_pool)).await;
    monitors.ok(0, "PUT /v1/pools/data", "").await;
    let leader = monitors.full_quorum().await;
    let figures = [
        r#"shoal_pgs{state="stale"} 32"#,
        r#"shoal_pgs{state="active+clean"} 0"#,
        r#"shoal_pgs_with_condition{condition="inactive"} 32"#,
        r#"shoal_health_check{code="PG_AVAILABILITY",severity="warn"} 1"#,
        r#"shoal_health_check{code="OSD_FULL",severity="error"} 0"#,
        "shoal_fewest_copies 0",
    ];
    for index in 0..3 {
        let page = monitors.until(index, "GET /metrics", |page| has_lines(page, &figures)).await;
        let role = if index == leader { "leader" } else { "follower" };
        let role = format!(r#"shoal_raft_role{{role="{role}"}} 1"#);
        assert!(has_lines(&page, &["shoal_osdmap_epoch 2", &role]), "{page}");
    }

    let last = (leader + 1) % 3;
    monitors.stop(leader).await;
    monitors.stop((leader + 2) % 3).await;
    let is_alone = |page: &Value| has_lines(page, &["shoal_monitor_in_quorum 0"]);
    assert!(has_lines(&monitors.until(last, "GET /metrics", is_alone).await, &figures));
    let has_let_go = |page: &Value| is_alone(page) && !page.to_string().contains("shoal_pgs");
    let page = monitors.until(last, "GET /metrics", has_let_go).await;
    assert!(!page.to_string().contains("shoal_status_timestamp_seconds"), "{page}");
}

#[tokio::test]
async fn a_flood_of_scrapes_shares_the_leaders_answers() {
    let monitors = Monitors::formed(1).await;
    let given = async || {
        let name = "\nshoal_status_timestamp_seconds ";
        let page =
            monitors.until(0, "GET /metrics", |it| it.as_str().unwrap().contains(name)).await;
        let value = page.as_str().unwrap().split_once(name).unwrap().1.lines().next().unwrap();
        value.parse::<f64>().unwrap()
    };
    let mut answers = Vec::new();
    while answers.len() < 3 {
        answers.extend(futures_util::future::join_all((0..32).map(|_| given())).await);
        answers.sort_by(f64::total_cmp);
        answers.dedup();
    }
    // Load can only make the gaps longer.
    assert!(answers.windows(2).all(|pair| pair[1] - pair[0] > 0.4), "{answers:?}");
}

fn has_lines(page: &Value, lines: &[&str]) -> bool {
    let page = page.as_str().unwrap_or_default();
    lines.iter().all(|line| page.lines().any(|found| found == *line))
}

async fn stand_in(address: &str, primary: axum::Router) {
    let listener = shoal_net::http::bind(address, None, None).await.unwrap();
    let gate = shoal_net::Gate::default();
    tokio::spawn(shoal_net::http::serve(listener, primary, gate, std::future::pending()));
}
