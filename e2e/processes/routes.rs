//! The object routes. Requests go round the OSDs, so most are forwarded to a primary.

use futures_util::future::join_all;
use serde_json::{Value, json};
use shoal_protocol::api::Listing;

use crate::harness::{Cluster, Objects, Wire, encode, random_bytes};

const OBJECTS: &str = "/v1/pools/data/objects";

#[tokio::test]
async fn an_object_is_put_patched_read_and_deleted() {
    let cluster = Cluster::start(1, 4).await;
    let mut osds = cluster.osds.iter().cycle();
    let mut send = async |method: &str,
                          query: &str,
                          headers: &[(&str, &str)],
                          body: &'static str| {
        osds.next().unwrap().send(&format!("{method} {OBJECTS}/a/b{query}"), headers, body).await
    };
    send("GET", "", &[], "").await.refused(404);
    send("PUT", "", &[], "").await.ok();
    assert_eq!(send("GET", "", &[], "").await.ok().body, "");
    send("PUT", "", &[("X-Shoal-Meta-Owner", "ada")], "hello").await.ok();
    send("PUT", "?append=true", &[], " world").await.ok();
    let etag = send("PUT", "?offset=12", &[], "!").await.ok().etag();

    let (get, head) = (send("GET", "", &[], "").await.ok(), send("HEAD", "", &[], "").await.ok());
    assert_eq!((get.text(), head.text()), ("hello world\0!", ""));
    for reply in [get, head] {
        let headers =
            ["etag", "content-length", "x-shoal-meta-owner"].map(|name| reply.header(name));
        assert_eq!(headers, [Some(&*etag), Some("13"), Some("ada")]);
    }
    for (range, served, text) in [
        ("1-4", "1-4", "ello"),
        ("12-", "12-12", "!"),
        ("-2", "11-12", "\0!"),
        ("12-99", "12-12", "!"),
    ] {
        let reply = send("GET", "", &[("Range", &format!("bytes={range}"))], "").await;
        let served = format!("bytes {served}/13");
        assert_eq!(
            (reply.status, reply.header("content-range"), reply.text()),
            (206, Some(&*served), text)
        );
    }

    assert_eq!(send("GET", "", &[("If-None-Match", &etag)], "").await.status, 304);
    send("PUT", "", &[("If-None-Match", "*")], "x").await.refused(412);
    let newer = send("PUT", "", &[("If-Match", &etag)], "x").await.ok().etag();
    assert_eq!(send("GET", "", &[], "").await.ok().header("x-shoal-meta-owner"), None);
    for method in ["PUT", "GET", "DELETE"] {
        send(method, "", &[("If-Match", &etag)], "").await.refused(412);
    }
    send("DELETE", "", &[("If-Match", &newer)], "").await.ok();
    send("DELETE", "", &[], "").await.refused(404);
    assert_eq!(send("HEAD", "", &[], "").await.status, 404);
    send("PUT", "", &[("If-Match", &newer)], "x").await.refused(412);

    for (query, created) in [("?offset=2", "\0\0x"), ("?append=true", "x")] {
        send("PUT", query, &[], "x").await.ok();
        assert_eq!(send("GET", "", &[], "").await.ok().body, created);
        send("DELETE", "", &[], "").await.ok();
    }
    cluster.healed(&Objects::new()).await;
}

#[tokio::test]
async fn of_racing_writers_one_wins_and_a_repeated_key_is_applied_once() {
    let cluster = Cluster::start(1, 4).await;
    let race = async |query: &str, header: (&str, &str)| {
        let (request, headers) = (format!("PUT {OBJECTS}/a{query}"), [header]);
        let replies = join_all(
            cluster.osds.iter().cycle().take(12).map(|osd| osd.send(&request, &headers, "x")),
        )
        .await;
        let (won, lost): (Vec<_>, Vec<_>) =
            replies.into_iter().partition(|reply| reply.is_success());
        lost.iter().for_each(|reply| drop(reply.refused(412)));
        won.iter().map(|reply| reply.etag()).collect::<Vec<_>>()
    };
    let created = race("", ("If-None-Match", "*")).await;
    assert_eq!(created.len(), 1);
    assert_eq!(race("?append=true", ("If-Match", &created[0])).await.len(), 1);
    let repeated = race("?append=true", ("Idempotency-Key", "one")).await;
    assert_eq!(repeated, vec![repeated[0].clone(); 12]);
    assert_ne!(race("?append=true", ("Idempotency-Key", "two")).await, repeated);
    assert_eq!(cluster.osds[0].call(&format!("GET {OBJECTS}/a")).await.body, "xxxx");
}

#[tokio::test]
async fn any_text_is_a_name_and_is_listed_in_byte_order() {
    let cluster = Cluster::start(1, 3).await;
    let longest = "é".repeat(512);
    let names = [
        "a",
        "a/",
        "a//b",
        "/a",
        "A",
        "a b",
        "a+b",
        "a%2Fb",
        "a?b=c#d",
        "../../escape",
        "a/./b",
        "\0",
        "a\0b",
        "line\nbreak",
        "\x1b[2J",
        "\"quoted\"",
        "back\\slash",
        "名前",
        "\u{ffff}",
        "\u{10ffff}",
        &longest,
    ];
    let mut objects: Objects = names.map(|name| (name.to_owned(), random_bytes(name.len()))).into();
    for (name, data) in &objects {
        let route = format!("{OBJECTS}/{}", encode(name));
        cluster.osds[0].send(&format!("PUT {route}"), &[], data.clone()).await.ok();
        assert_eq!(cluster.osds[1].call(&format!("GET {route}")).await.ok().body, data);
    }
    // A client library would resolve these before it sent them.
    for name in [".", ".."] {
        let mut wire =
            Wire::open(cluster.osds[0].address, &format!("PUT {OBJECTS}/{name}"), &[]).await;
        assert_eq!(wire.status().await, 200);
        objects.insert(name.to_owned(), "".into());
    }
    cluster.healed(&objects).await;

    for prefix in ["", "a/", "a", "\u{10ffff}", "absent"] {
        let (mut listed, mut after) = (Vec::new(), Some(String::new()));
        while let Some(last) = after {
            let query = format!("prefix={}&after={}&limit=4", encode(prefix), encode(&last));
            let page: Listing =
                cluster.osds[2].call(&format!("GET {OBJECTS}?{query}")).await.ok().json();
            assert!(page.objects.len() == 4 || page.next.is_none());
            listed.extend(page.objects.into_iter().map(|object| (object.name, object.size)));
            after = page.next;
        }
        let expected = objects.iter().filter(|(name, _)| name.starts_with(prefix));
        assert_eq!(
            listed,
            expected.map(|(name, data)| (name.clone(), data.len() as u64)).collect::<Vec<_>>()
        );
    }
}

#[tokio::test]
async fn attributes_and_omap_have_routes() {
    let cluster = Cluster::start(1, 3).await;
    let (osd, attributes, omap) =
        (&cluster.osds[0], "/v1/pools/data/attributes/a", "/v1/pools/data/omap/a");
    let get = async |route: &str| osd.call(&format!("GET {route}")).await;
    let patch = async |route: &str, body: Value| {
        osd.send(&format!("PATCH {route}"), &[], body.to_string()).await
    };
    patch(attributes, json!({"set": {"k": "v"}})).await.refused(404);
    osd.send(&format!("PUT {OBJECTS}/a"), &[("X-Shoal-Meta-Old", "1")], "data").await.ok();
    let etag = patch(attributes, json!({"set": {"new": "ü"}, "remove": ["old"]})).await.ok().etag();
    assert_eq!(
        get(attributes).await.json::<Value>(),
        json!({"size": 4, "etag": etag, "attributes": {"new": "ü"}})
    );

    osd.send(&format!("PUT {omap}?key=raw"), &[], &b"\xff\0"[..]).await.ok();
    patch(omap, json!({"set": {"a": "MQ==", "b": "Mg==", "c": ""}})).await.ok();
    osd.call(&format!("DELETE {omap}?key=a")).await.ok();
    get(&format!("{omap}?key=a")).await.refused(404);
    assert_eq!(get(&format!("{omap}?key=raw")).await.body, &b"\xff\0"[..]);
    let page = json!({"entries": [{"key": "b", "value": "Mg=="}], "next": "b"});
    assert_eq!(get(&format!("{omap}?limit=1")).await.json::<Value>(), page);
    osd.call(&format!("DELETE {omap}?all=true")).await.ok();
    assert_eq!(get(omap).await.json::<Value>(), json!({"entries": [], "next": null}));
    assert_eq!(get(&format!("{OBJECTS}/a")).await.body, "data");
}

#[tokio::test]
async fn the_largest_object_goes_through_http_and_one_byte_more_does_not() {
    let cluster = Cluster::start(1, 3).await;
    let (osd, route, most) = (&cluster.osds[0], format!("{OBJECTS}/full"), random_bytes(64 << 20));
    let etag = osd.send(&format!("PUT {route}"), &[], most.clone()).await.ok().etag();
    osd.send(&format!("PUT {route}?append=true"), &[], "x").await.refused(413);

    let mut declared =
        Wire::open(osd.address, &format!("PUT {route}"), &["Content-Length: 67108865"]).await;
    assert_eq!(declared.status().await, 413);
    let mut chunked =
        Wire::open(osd.address, &format!("PUT {route}"), &["Transfer-Encoding: chunked"]).await;
    for part in [b"4000000\r\n", &most[..], b"\r\n1\r\nx\r\n0\r\n\r\n"] {
        chunked.send(part).await;
    }
    assert_eq!(chunked.status().await, 413);

    let reply = cluster.osds[1].call(&format!("GET {route}")).await.ok();
    assert!(reply.body == most && reply.etag() == etag);
}
