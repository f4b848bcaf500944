//! Credentials: who is let in, what they may do, and what stays hidden.

mod https;
mod lanes;
mod routes;
mod starting;
#[cfg(target_os = "linux")]
mod traffic;

use serde_json::{Value, json};
use shoal_client::{Client, Error, Keys, Secret};

use crate::harness::{
    ADMIN_TOKEN, CLUSTER_SECRET, Cluster, Http, POOL, Run, Site, eventually, only_if,
};

const OTHER_POOL: &str = "other";
const WRONG_TOKEN: &str = "a-token-that-no-daemon-was-given";

/// One monitor and one OSD with credentials, and two pools.
async fn secured(site: Site) -> Cluster {
    let cluster = Cluster::on(site, 1, 1).await;
    for pool in [POOL, OTHER_POOL] {
        cluster.change(&format!("PUT /v1/pools/{pool}"), json!({"size": 1, "pg_num": 2})).await;
    }
    cluster.clean().await;
    cluster
}

impl Cluster {
    /// `arguments` are the name and the flags.
    async fn token(&self, arguments: &str) -> String {
        let printed = self.run(&format!("token create {arguments}")).await.text();
        assert_eq!(printed.lines().count(), 1);
        printed.trim().to_owned()
    }

    /// One that every daemon knows to be revoked.
    async fn revoked_token(&self) -> String {
        let token = self.token("revoked").await;
        self.run("token revoke revoked").await.says("revoked");
        for daemon in self.monitors.iter().chain(&self.osds) {
            let ask = async || daemon.with_token(Some(&token)).call("GET /absent").await;
            eventually("a 401", async || only_if(ask().await, |it| it.status == 401)).await;
        }
        token
    }

    fn client_with(&self, token: &str) -> Client {
        Client::with_token(vec![self.monitor_list()], &Secret::new(token).unwrap())
    }

    async fn run_with(&self, token: &str, line: &str) -> Run {
        let mut command = self.command(line);
        command.env("SHOAL_TOKEN", token);
        Run::of(command, b"text").await
    }
}

#[tokio::test]
async fn tokens_are_made_listed_and_revoked() {
    let mut cluster = secured(Site::secured().await).await;
    let (reader, writer) =
        (cluster.token("b --read-only").await, cluster.token("a --pool other").await);
    let listed: Vec<Value> = cluster.run("token ls --format json").await.json();
    let listed: Vec<_> =
        listed.iter().map(|it| json!([it["name"], it["pool"], it["read_only"]])).collect();
    assert_eq!(listed, [json!(["a", "other", false]), json!(["b", null, true])]);
    cluster.run("token ls").await.says("read and write");
    cluster.run("token create a").await.fails("already");
    cluster.run("token create c --pool absent").await.fails("no pool");
    cluster.run("token create a/b").await.fails("name");
    cluster.run("token revoke c").await.fails("no token");
    cluster
        .monitor()
        .send("POST /v1/tokens", &[], r#"{"name":"c","readonly":true}"#)
        .await
        .refused(400);

    cluster.run_with(&writer, "put -p other x -").await.says("x holds");
    cluster.run_with(&writer, "put x -").await.fails("another pool");
    cluster.run_with(&writer, "status").await.fails("only for one pool");
    cluster.run_with(&reader, "rm -p other x").await.fails("read-only");
    cluster.run_with(&reader, "osd out 0").await.fails("admin token");
    for line in ["status", "ls", "daemon osd.0 inventory"] {
        cluster.run_with("", line).await.fails("--token");
        cluster.run_with(WRONG_TOKEN, line).await.fails("access is denied");
    }

    cluster.kill_all();
    cluster.spawn_monitor(0);
    cluster.start_osd(0).await;
    cluster.run_with(&reader, "get -p other x").await.says("text");
    cluster.run("token revoke b").await.says("revoked");
    cluster.run_with(&reader, "status").await.fails("revoked");
    assert_ne!(cluster.token("b --read-only").await, reader);
    cluster.run_with(&reader, "ls").await.fails("revoked");

    // A new pool of the same name is not the one that the token was for.
    cluster.run("pool rm other --confirm").await.text();
    cluster.run("pool create other --size 1").await.text();
    cluster.run_with(&writer, "ls -p other").await.fails("revoked");
}

#[tokio::test]
async fn a_token_works_everywhere_at_once_and_the_admin_token_needs_no_quorum() {
    let mut cluster = Cluster::on(Site::secured().await, 3, 1).await;
    for round in 0..10 {
        let body = json!({"name": format!("t{round}")}).to_string();
        let created = cluster.monitors[round % 3].send("POST /v1/tokens", &[], body).await.ok();
        assert_eq!(created.header("cache-control"), Some("no-store"));
        let created: Value = created.json();
        for daemon in cluster.osds.iter().chain(&cluster.monitors) {
            daemon.with_token(created["token"].as_str()).call("GET /absent").await.refused(404);
        }
    }
    cluster.kill_all();
    cluster.spawn_osd(0);
    let ask = async || cluster.osds[0].try_send("GET /absent", &[], "").await;
    eventually("the OSD to listen", ask).await.refused(404);
}

#[tokio::test]
async fn the_rust_client_is_held_to_its_grant_and_hears_of_a_refusal() {
    let cluster = secured(Site::secured().await).await;
    cluster.pool().put("x", "text").await.unwrap();
    let reader = cluster.client_with(&cluster.token("r --read-only --pool data").await);
    let (own, other) = (reader.pool(POOL), reader.pool(OTHER_POOL));
    assert_eq!(own.get("x").await.unwrap().data, "text");
    assert_eq!(own.list(Keys::all()).await.unwrap().entries.len(), 1);
    for refused in [
        own.put("x", "no").await.map(drop),
        own.update("x").set_omap("k", "v").await.map(drop),
        own.delete("x").await.map(drop),
        other.get("x").await.map(drop),
        other.omap("x", Keys::all()).await.map(drop),
        other.list(Keys::all()).await.map(drop),
    ] {
        assert!(matches!(refused, Err(Error::Forbidden(_))), "{refused:?}");
    }
    assert_eq!(cluster.pool().get("x").await.unwrap().data, "text");

    cluster.run("token revoke r").await.text();
    let refusal =
        eventually("a refusal", async || own.get("x").await.err().ok_or("it reads")).await;
    assert!(matches!(&refusal, Error::Unauthorized(why) if why.contains("revoked")), "{refusal}");
    for client in [cluster.client_with(WRONG_TOKEN), Client::new(vec![cluster.monitor_list()])] {
        for _ in 0..2 {
            let refused = client.pool(POOL).put("x", "no").await;
            assert!(matches!(refused, Err(Error::Unauthorized(_))), "{refused:?}");
        }
    }
}

#[tokio::test]
async fn an_open_cluster_refuses_tokens_and_foreign_pages() {
    let cluster = Cluster::without_pool(1, 1).await;
    for line in ["status", "ls", &format!("daemon {} inventory", cluster.osds[0].address)] {
        cluster.run_with(ADMIN_TOKEN, line).await.fails("has no credentials");
    }
    cluster.run("token create a").await.fails("--cluster-secret");

    let requests: [(&Http, _); 3] = [
        (cluster.monitor(), "POST /v1/osds/0/out"),
        (cluster.monitor(), "GET /metrics"),
        (&cluster.osds[0], "GET /v1/admin/inventory"),
    ];
    for (daemon, request) in requests {
        for header in [
            ("Host", "page.example"),
            ("Origin", "https://page.example"),
            ("Sec-Fetch-Site", "cross-site"),
        ] {
            assert!(daemon.send(request, &[header], "").await.refused(403).contains(header.0));
        }
    }
    assert!(cluster.map().await.osds[0].r#in);
}

#[tokio::test]
async fn no_secret_reaches_a_log_a_folder_or_an_error() {
    let cluster = secured(Site::secured().await.with("SHOAL_LOG", "trace,openraft=debug")).await;
    let (made, revoked) = (cluster.token("made").await, cluster.revoked_token().await);
    let mut seen = String::new();
    for token in [ADMIN_TOKEN, CLUSTER_SECRET, WRONG_TOKEN, &made, &revoked] {
        for line in ["put x - --tunnel always", "pg query 1.0", "token ls", "osd --help"] {
            let run = cluster.run_with(token, line).await;
            seen += &format!("{}{}", String::from_utf8_lossy(&run.stdout), run.stderr);
        }
        for daemon in [cluster.monitor(), &cluster.osds[0]] {
            seen += daemon.with_token(Some(token)).call("GET /v1/pools/data/objects").await.text();
        }
        for line in [
            format!("token revoke {token}"),
            format!("status --token-file {token}"),
            format!("status --token -{token} --format wrong"),
            format!("status --token={token}é"),
            format!("status --admin-token={token}"),
            format!("osd --data new --cluster-secret {token} --admin-token {token}"),
        ] {
            let run = cluster.run(&line).await;
            run.fails("");
            seen += &run.stderr;
        }
    }
    assert!(cluster.running.values().all(|daemon| daemon.output().contains("TRACE")));
    for file in walkdir::WalkDir::new(cluster.site.path("")).into_iter().flatten() {
        let bytes = std::fs::read(file.path()).unwrap_or_default();
        // The stores' journals are mostly zeros that are kept in reserve.
        let end =
            bytes.chunks(4096).rposition(|it| it != [0; 4096]).map_or(0, |it| (it + 1) * 4096);
        seen += &String::from_utf8_lossy(&bytes[..end.min(bytes.len())]);
    }
    let [made, revoked] = [&made, &revoked].map(|token| token.rsplit('_').next().unwrap());
    for secret in [ADMIN_TOKEN, CLUSTER_SECRET, WRONG_TOKEN, made, revoked] {
        assert!(!seen.contains(secret) && !seen.contains(&hex::encode(secret)), "{secret}");
    }
}
