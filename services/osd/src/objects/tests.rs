use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{FutureExt, stream};
use http::{HeaderMap, HeaderName, HeaderValue, Request, StatusCode};
use http_body_util::BodyExt;
use shoal_client::{ByteRange, Client, Keys, PgId, Version, Versions};
use shoal_net::http::{ApiError, BodyReader, Query};
use shoal_net::{Budget, Shares};
use shoal_protocol::api::ErrorBody;
use tower::ServiceExt;

use super::data::Placement;
use super::listing::PageParameters;
use super::submission::{buffer, idempotency_key, write_error};
use super::{Objects, SMALL_BODY_BYTES, Target, attributes, conditions, object_name, range};

const VERSION: Version = Version::new(12, 345);

fn headers(list: &[(&'static str, &str)]) -> HeaderMap {
    let value = |text: &str| HeaderValue::from_bytes(text.as_bytes()).unwrap();
    list.iter().map(|(name, text)| (HeaderName::from_static(name), value(text))).collect()
}

fn query<T: serde::de::DeserializeOwned>(text: &str) -> Result<T, ApiError> {
    Query::from_uri(&format!("/?{text}").parse().unwrap()).map(|Query(parameters)| parameters)
}

#[test]
fn ranges() {
    let from = |offset, length| Some(ByteRange::From { offset, length });
    let nothing = Some(ByteRange::NONE);
    for (text, expected) in [
        ("bytes=0-0", from(0, 1)),
        ("Bytes=2-5", from(2, 4)),
        ("bytes=7-", from(7, u64::MAX)),
        ("bytes=-3", Some(ByteRange::Last(3))),
        ("bytes=0-99999999999999999999999", from(0, u64::MAX)),
        ("bytes=0-1, 4-5", None),
        ("lines=1-2", None),
        ("bytes=5-2", nothing),
        ("bytes=-", nothing),
        ("bytes=", nothing),
        ("bytes=+1-2", nothing),
        ("bytes=1-2-3", nothing),
        ("bytes=0-1,x", nothing),
        ("0-5", nothing),
    ] {
        assert_eq!(range::requested(&headers(&[("range", text)])), expected, "{text}");
    }
    assert_eq!(range::requested(&HeaderMap::new()), None);
}

#[test]
fn entity_tags() {
    let these = |versions: &[Version]| Some(Versions::OneOf(versions.to_vec()));
    for (text, strongly, weakly) in [
        ("*", Some(Versions::Any), Some(Versions::Any)),
        (r#""12'345""#, these(&[VERSION]), these(&[VERSION])),
        ("12'345", these(&[VERSION]), these(&[VERSION])),
        (r#"W/"12'345""#, these(&[]), these(&[VERSION])),
        (r#""a,b", ,"12'345""#, these(&[VERSION]), these(&[VERSION])),
        (r#""012'345", "*""#, these(&[]), these(&[])),
    ] {
        let condition =
            conditions::condition(&headers(&[("if-match", text), ("if-none-match", text)]));
        let condition = condition.unwrap();
        assert_eq!((condition.if_match, condition.if_none_match), (strongly, weakly), "{text}");
    }
    for text in ["", ",", r#""12'345"#, r#"*, "1'1""#, r#""1'1" "1'2""#, "é"] {
        let error = conditions::condition(&headers(&[("if-none-match", text)])).unwrap_err();
        assert_eq!(error.status, StatusCode::BAD_REQUEST, "{text}");
    }
    let repeated = headers(&[("if-match", "\"1'1\""), ("if-match", "\"12'345\"")]);
    assert_eq!(
        conditions::condition(&repeated).unwrap().if_match,
        these(&[Version::new(1, 1), VERSION])
    );
}

#[test]
fn a_read_checks_if_match_before_if_none_match() {
    let status = |list: &[(&'static str, &str)]| {
        let condition = conditions::condition(&headers(list)).unwrap();
        conditions::unmet(&condition, VERSION).map(|response| response.status().as_u16())
    };
    assert_eq!(status(&[]), None);
    assert_eq!(status(&[("if-match", "*"), ("if-none-match", "\"1'1\"")]), None);
    assert_eq!(status(&[("if-none-match", "\"12'345\"")]), Some(304));
    assert_eq!(status(&[("if-match", "\"1'1\""), ("if-none-match", "*")]), Some(412));
}

#[test]
fn if_range_needs_the_same_strong_tag() {
    let allows = |tag| conditions::allows_range(&headers(&[("if-range", tag)]), VERSION);
    assert!(allows("\"12'345\"") && conditions::allows_range(&HeaderMap::new(), VERSION));
    assert!(
        !allows("\"12'344\"")
            && !allows("W/\"12'345\"")
            && !allows("Sun, 06 Nov 1994 08:49:37 GMT")
    );
}

#[test]
fn attributes_survive_as_headers() {
    let sent = [
        ("x-shoal-meta-city", "Zürich"),
        ("x-shoal-meta-a", "1"),
        ("x-shoal-meta-a", "2"),
        ("x-a", "3"),
    ];
    let stored = attributes::from_headers(&headers(&sent)).unwrap();
    let served = headers(&[("x-shoal-meta-a", "1, 2"), ("x-shoal-meta-city", "Zürich")]);
    assert_eq!(attributes::to_headers(&stored), served);

    let mut latin = HeaderMap::new();
    latin.insert("x-shoal-meta-city", HeaderValue::from_bytes(b"Z\xfcrich").unwrap());
    assert_eq!(attributes::from_headers(&latin).unwrap_err().status, StatusCode::BAD_REQUEST);
}

#[test]
fn one_idempotency_key_of_bounded_length() {
    let key = |keys: &[&str]| {
        let list: Vec<_> = keys.iter().map(|&key| ("idempotency-key", key)).collect();
        idempotency_key(&headers(&list))
    };
    assert_eq!((key(&[]), key(&["k"])), (Ok(None), Ok(Some(b"k".to_vec()))));
    assert!(key(&[""]).is_err() && key(&["a", "b"]).is_err() && key(&[&"k".repeat(1025)]).is_err());
}

#[test]
fn write_parameters() {
    assert_eq!(query(""), Ok(Placement::Whole));
    assert_eq!(query("offset=0&append=false"), Ok(Placement::At(0)));
    assert_eq!(query("append=true"), Ok(Placement::End));
    for text in [
        "offset=1&append=true",
        "offset=-1",
        "offset=",
        "append=yes",
        "ofset=1",
        "offset=1&offset=2",
    ] {
        assert_eq!(query::<Placement>(text).unwrap_err().code, "bad_query", "{text}");
    }
}

#[test]
fn page_parameters() {
    let keys = |text| query(text).and_then(PageParameters::keys);
    for text in ["", "prefix=&after=&limit=", "limit=1001", "limit=99999999999999999999999"] {
        assert_eq!(keys(text), Ok(Keys::all().after("").limit(1000)), "{text}");
    }
    assert_eq!(
        keys("prefix=a%2B&after=b%00&limit=2"),
        Ok(Keys::with_prefix("a+").after("b\0").limit(2))
    );
    for text in ["limit=0", "limit=-1", "limit=x", "prefix=%ff", "marker=a"] {
        assert_eq!(keys(text).unwrap_err().code, "bad_query", "{text}");
    }
}

#[tokio::test]
async fn a_name_is_the_whole_rest_of_the_path() {
    let (uploads, downloads) = (Shares::new(1), Budget::new(1));
    let objects = Objects { client: Client::new(Vec::new()), uploads, downloads };
    let echo = axum::routing::get(async |target: Target| target.name.to_string());
    let router = axum::Router::new().route("/{pool}/{*name}", echo).with_state(objects);
    for (path, name) in [
        ("/a//b/", "/a//b/"),
        ("/", "/"),
        ("../..", "../.."),
        ("a+b%20%2B%25%2541", "a+b +%%41"),
        ("%00%0A%2F%C3%A9", "\0\n/é"),
    ] {
        let request = Request::get(format!("/pool/{path}")).body(Body::empty()).unwrap();
        let response = router.clone().oneshot(request).await.unwrap();
        assert_eq!(response.into_body().collect().await.unwrap().to_bytes(), name);
    }
}

/// The client has no monitor, so a request that got as far as the cluster would time out.
#[tokio::test]
async fn bad_requests_are_refused_before_the_cluster_is_asked() {
    let router = super::routes(Client::new(Vec::new())).into_router(&crate::daemon::DAEMON);
    let long_name = format!("objects/{}", "n".repeat(1025));
    let large_value = "v".repeat((64 << 10) + 1);
    for (method, path, body, status, code) in [
        ("PUT", "objects/", "x", 400, "bad_name"),
        ("GET", "objects/", "", 400, "bad_name"),
        ("PUT", &long_name, "x", 400, "bad_name"),
        ("PUT", "objects/%ff", "x", 400, "bad_path"),
        ("PUT", "objects/a?offset=67108864", "x", 413, "too_large"),
        ("PUT", "objects/a?snapshot=s", "x", 400, "bad_query"),
        ("GET", "objects/a?offset=1", "", 400, "bad_query"),
        ("GET", "objects/a?snapshot=a%2Fb", "", 400, "invalid"),
        ("DELETE", "objects/a?snapshot=s", "", 400, "invalid"),
        ("PATCH", "attributes/a", "{}", 400, "bad_json"),
        ("PATCH", "attributes/a", r#"{"set": {"a b": "c"}}"#, 400, "invalid"),
        ("GET", "omap/a?key=k&limit=1", "", 400, "bad_query"),
        ("PUT", "omap/a", "x", 400, "bad_query"),
        ("PUT", "omap/a?key=", "x", 400, "invalid"),
        ("PUT", "omap/a?key=k", &large_value, 413, "too_large"),
        ("DELETE", "omap/a", "", 400, "bad_query"),
        ("DELETE", "omap/a?key=k&all=true", "", 400, "bad_query"),
        ("PATCH", "omap/a", r#"{"set": {"k": "?"}}"#, 400, "bad_json"),
    ] {
        let request = Request::builder().method(method).uri(format!("/v1/pools/p/{path}"));
        let request = request.body(Body::from(body.to_owned())).unwrap();
        let (head, body) = router.clone().oneshot(request).await.unwrap().into_parts();
        let body = body.collect().await.unwrap().to_bytes();
        let ErrorBody { error } = serde_json::from_slice(&body).unwrap();
        assert_eq!((head.status.as_u16(), &*error.code), (status, code), "{method} {path}");
    }
}

#[tokio::test]
async fn a_timeout_is_503_and_leaves_the_outcome_of_a_write_unknown() {
    let pool = Client::new(Vec::new()).pool("p").with_timeout(Duration::ZERO);
    let read = super::api_error(pool.get("a").await.unwrap_err());
    assert_eq!((read.status.as_u16(), &*read.code), (503, "unavailable"));
    let write = write_error(pool.put("a", "x").await.unwrap_err());
    assert_eq!((write.status.as_u16(), &*write.code), (503, "outcome_unknown"));
    assert!(write.message.contains("outcome is unknown"));
}

#[tokio::test]
async fn the_reads_of_one_request_share_its_time() {
    let pool = Client::new(Vec::new()).pool("p").with_timeout(Duration::from_millis(20));
    let mut target = Target { pool, name: object_name("a").unwrap() };
    assert_eq!(target.read(ByteRange::ALL).await.unwrap_err().code, "unavailable");
    assert_eq!(target.pool.timeout(), Duration::ZERO);
}

async fn buffered(
    pieces: Vec<std::io::Result<Bytes>>,
    most: usize,
    budget: &Shares<Option<PgId>>,
    timeout: Duration,
) -> Result<Bytes, ApiError> {
    let pool = Client::new(Vec::new()).pool("p").with_timeout(timeout);
    let mut target = Target { pool, name: object_name("a").unwrap() };
    let mut body = BodyReader::new(Body::from_stream(stream::iter(pieces)));
    buffer(&mut body, most, &mut target, budget).await
}

#[tokio::test]
async fn uploads_hold_their_share_of_the_budget() {
    const MOST: usize = 8 * SMALL_BODY_BYTES;
    let (budget, long) = (Shares::new(2 * MOST), Duration::from_secs(600));
    let pieces =
        |count: u8| (0..count).map(|n| Ok(vec![n; SMALL_BODY_BYTES].into())).collect::<Vec<_>>();

    let first = buffered(pieces(3), MOST, &budget, long).await.unwrap();
    assert_eq!(first, [0, 1, 2].map(|n| vec![n; SMALL_BODY_BYTES]).concat());
    assert_eq!(budget.available(), 2 * MOST - first.len());

    assert!(buffered(pieces(1), MOST, &budget, long).await.is_ok(), "a small body never waits");
    assert_eq!(buffered(pieces(2), MOST, &budget, Duration::ZERO).await.unwrap_err().code, "busy");
    let mut second = Box::pin(buffered(pieces(8), MOST, &budget, long));
    assert!(second.as_mut().now_or_never().is_none());
    let other_pg = Some("1.0".parse().unwrap());
    assert!(budget.reserve(other_pg, MOST).now_or_never().is_some());
    drop(first);
    assert_eq!(second.await.unwrap().len(), MOST);

    assert_eq!(buffered(pieces(9), MOST, &budget, long).await.unwrap_err().code, "too_large");
    let mut cut = pieces(3);
    cut.push(Err(std::io::ErrorKind::UnexpectedEof.into()));
    assert_eq!(buffered(cut, MOST, &budget, long).await.unwrap_err().code, "incomplete_body");
    assert_eq!(budget.available(), 2 * MOST);
}
