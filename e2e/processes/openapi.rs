//! Bad input gets the errors that `/openapi.json` lists, and the words that it lists are taken.
//!
//! `access::routes` compares it with the router and the gate, and `e2e/monitoring/test_openapi.py`
//! checks real answers against its schemas.

use serde_json::Value;

use crate::harness::Cluster;

#[tokio::test]
async fn bad_questions_get_clear_and_documented_errors() {
    let cluster = Cluster::start(1, 3).await;
    let monitor = cluster.monitor();
    let document: Value = monitor.call("GET /openapi.json").await.ok().json();
    for (path, status, cause) in [
        ("what-if", 400, "say what fails"),
        ("what-if?out=", 400, "an OSD id"),
        ("what-if?out=1,,2", 400, "an OSD id"),
        ("what-if?down=-1", 400, "an OSD id"),
        ("what-if?out=1&out=2", 400, "duplicate field `out`"),
        ("what-if?osd=1", 400, "unknown field `osd`"),
        ("what-if?out=1&only=down", 400, "for a host or a zone"),
        ("what-if?host=%ff", 400, "UTF-8"),
        ("what-if?out=99", 404, "osd.99"),
        ("what-if?host=absent", 404, "absent"),
        ("what-if?zone=", 404, "zone"),
        ("events?limit=0", 400, "from 1 to 1000"),
        ("events?limit=1001", 400, "from 1 to 1000"),
        ("events?after=-1", 400, "after"),
        ("events?since=1", 400, "unknown field `since`"),
        ("osdmap/diff", 400, "missing field `from`"),
        ("osdmap/diff?from=x", 400, "from"),
        ("osdmap/diff?from=0", 404, "epoch"),
        ("osdmap/diff?from=1&to=18446744073709551615", 404, "epoch"),
        ("pgs/1/explain", 400, "a PG id such as"),
        ("pgs/%ff/explain", 400, "UTF-8"),
        ("pgs/1.ffffffff/explain", 404, "1.ffffffff"),
        ("pgs/9.0/explain", 404, "9.0"),
    ] {
        let reply = monitor.call(&format!("GET /v1/{path}")).await;
        assert!(reply.refused(status).contains(cause), "{reply:?}");
        let route = match path.split('?').next().unwrap() {
            route if route.ends_with("explain") => "pgs/{pgid}/explain",
            route => route,
        };
        let responses = &document["paths"][format!("/v1/{route}")]["get"]["responses"];
        let codes = responses[status.to_string()]["x-shoal-codes"].as_array().unwrap();
        assert!(codes.contains(&reply.json::<Value>()["error"]["code"]), "{reply:?}");
    }
    let beyond: Value = monitor.call("GET /v1/events?after=18446744073709551615").await.ok().json();
    assert_eq!(beyond["events"], Value::Array(Vec::new()));

    // `explain` is no action, and hides none.
    let reply = monitor.call("POST /v1/pgs/1.0/explain").await;
    reply.refused(405);
    assert_eq!(reply.header("allow"), Some("GET,HEAD"));

    // Of what does not exist, a known action gets 404 and an unknown one 400.
    for (route, subject) in
        [("/v1/pgs/{pgid}/{action}", "pgs/9.0"), ("/v1/osds/{id}/{action}", "osds/99")]
    {
        let actions = &document["paths"][route]["post"]["parameters"][1]["schema"]["enum"];
        let actions: Vec<String> = serde_json::from_value(actions.clone()).unwrap();
        let advice = monitor.call(&format!("POST /v1/{subject}/other")).await.refused(400);
        let advised = advice.split_once(" are ").unwrap().1.replace(" and ", ", ");
        assert_eq!(advised, actions.join(", "));
        for action in actions {
            let query = match action.as_str() {
                "mark-unfound-lost" => "?mode=revert",
                "reweight" => "?weight=1",
                _ => "",
            };
            monitor.call(&format!("POST /v1/{subject}/{action}{query}")).await.refused(404);
        }
    }
}
