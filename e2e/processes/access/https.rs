//! HTTPS, with certificates from `openssl` and `curl` as the caller.

use std::fs;
use std::process::Command;

use super::{WRONG_TOKEN, secured};
use crate::harness::{ADMIN_TOKEN, Cluster, Run, Site, eventually, only_if, shoal};

async fn make_certificate(site: &Site, name: &str) {
    let mut openssl = Command::new("openssl");
    let line = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN={name} \
         -addext subjectAltName=IP:{} -out {name}.crt -keyout {name}.key",
        site.monitor(0).ip()
    );
    openssl.args(line.split_whitespace()).current_dir(site.path(""));
    Run::of(openssl, b"").await.text();
}

/// The status, which is 000 if the handshake fails.
async fn curl(site: &Site, trusted: &str, token: &str, url: &str) -> String {
    let mut curl = Command::new("curl");
    curl.args(["-q", "-s", "--noproxy", "*", "-o", "/dev/null", "-w", "%{http_code}", url]);
    curl.args(["--cacert", &format!("{trusted}.crt"), "--oauth2-bearer", token]);
    curl.current_dir(site.path(""));
    String::from_utf8(Run::of(curl, b"").await.stdout).unwrap()
}

#[tokio::test]
async fn https_serves_the_supplied_certificate_and_then_its_successor() {
    let site = Site::secured().await;
    make_certificate(&site, "first").await;
    make_certificate(&site, "second").await;
    let (chain, key) = (site.path("tls.crt"), site.path("tls.key"));
    fs::copy(site.path("first.crt"), &chain).unwrap();
    fs::copy(site.path("first.key"), &key).unwrap();
    let site = site.with("SHOAL_TLS_CERT", &chain).with("SHOAL_TLS_KEY", &key);

    // The harness speaks plain HTTP, so commands set the cluster up. They need no CA.
    let mut cluster = Cluster::unstarted(site, 1);
    cluster.osds.push(cluster.site.http(cluster.site.osd(0)));
    cluster.spawn_monitor(0);
    cluster.spawn_osd(0);
    eventually("the OSD", async || {
        only_if(cluster.osds[0].try_send("GET /readyz", &[], "").await.ok(), |reply| {
            reply.as_ref().is_some_and(|reply| reply.is_success())
        })
    })
    .await;
    cluster.run("pool create data --size 1 --pg-num 1").await.text();
    cluster.run_with(ADMIN_TOKEN, "put x -").await.text();
    cluster.run("pg scrub 1.0").await.text();
    let token = cluster.token("a --pool data").await;

    let (site, monitor, osd) = (&cluster.site, cluster.monitor(), &cluster.osds[0]);
    let status = format!("https://{}/v1/status", monitor.address);
    let object = format!("https://{}/v1/pools/data/objects/x", osd.address);
    for (trusted, token, url, expected) in [
        ("first", ADMIN_TOKEN, &status, "200"),
        ("first", &token, &object, "200"),
        ("first", &token, &status, "403"),
        ("first", WRONG_TOKEN, &object, "401"),
        ("second", ADMIN_TOKEN, &status, "000"),
    ] {
        assert_eq!(curl(site, trusted, token, url).await, expected, "{url}");
    }
    for (daemon, path) in [(monitor, "/v1/status"), (osd, "/v1/admin/inventory")] {
        assert!(daemon.call(&format!("GET {path}")).await.refused(403).contains("https://"));
        for path in ["/healthz", "/readyz", "/metrics"] {
            daemon.with_token(None).call(&format!("GET {path}")).await.ok();
        }
    }

    fs::copy(site.path("second.crt"), &chain).unwrap();
    let log = async || only_if(cluster.running["mon-0"].output(), |it| it.contains("stays in use"));
    eventually("a warning of the odd pair", log).await;
    assert_eq!(curl(site, "first", ADMIN_TOKEN, &status).await, "200");
    fs::copy(site.path("second.key"), &key).unwrap();
    for url in [&status, &object] {
        let ask = async || only_if(curl(site, "second", ADMIN_TOKEN, url).await, |it| it == "200");
        eventually("the new certificate", ask).await;
    }
}

#[tokio::test]
async fn unusable_certificates_are_refused_and_without_one_there_is_no_https() {
    let cluster = secured(Site::secured().await).await;
    let site = &cluster.site;
    make_certificate(site, "a").await;
    make_certificate(site, "b").await;
    let url = format!("https://{}/healthz", cluster.monitor().address);
    assert_eq!(curl(site, "a", ADMIN_TOKEN, &url).await, "000");
    for (flags, reason) in [
        ("--tls-cert a.crt", "both"),
        ("--tls-cert absent --tls-key a.key", "the file that --tls-cert names"),
        ("--tls-cert a.key --tls-key a.key", "no certificate"),
        ("--tls-cert a.crt --tls-key a.crt", "no unencrypted private key"),
        ("--tls-cert a.crt --tls-key b.key", "not a usable key"),
    ] {
        let mut command = shoal(&format!("osd --data new --listen {} {flags}", site.osd(1)));
        site.configure(&mut command);
        command.current_dir(site.path(""));
        Run::of(command, b"").await.fails(reason);
    }
    assert!(!site.path("new").exists());
}
