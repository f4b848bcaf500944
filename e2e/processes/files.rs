//! `shoal put`, `get` and the other commands on objects.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{Cluster, Objects, Run, random_bytes, random_objects};

fn read_tree(root: &Path) -> Objects {
    let entries = walkdir::WalkDir::new(root).into_iter().map(Result::unwrap);
    let files = entries.filter(|entry| entry.file_type().is_file()).map(|entry| entry.into_path());
    let name = |path: &Path| path.strip_prefix(root).unwrap().to_str().unwrap().to_owned();
    files.map(|path| (name(&path), fs::read(&path).unwrap().into())).collect()
}

#[tokio::test]
async fn one_object_is_put_changed_read_and_removed() {
    let cluster = Cluster::start(1, 3).await;
    let pipe =
        async |stdin: &str, line: &str| Run::of(cluster.command(line), stdin.as_bytes()).await;
    let first: Value = pipe("hello", "put a - --attr owner=ada --format json").await.json();
    let stale = format!("--if-match {}", first["version"].as_str().unwrap());
    pipe(" world", &format!("put a - --append {stale}")).await.says("11 B");
    for _ in 0..2 {
        pipe("!", "put a - --append --idempotency-key once").await.says("12 B");
    }
    pipe("J", "put a - --offset 0").await.text();
    pipe("x", "put a - --if-absent").await.fails("unchanged");
    cluster.run(&format!("rm a {stale}")).await.fails("unchanged");
    assert_eq!(cluster.run("get a").await.text(), "Jello world!");
    assert_eq!(cluster.run("get a - --offset 6 --length 5").await.text(), "world");
    cluster.run("get a --offset 13").await.fails("past the end");

    cluster.run("attr set a mood=calm").await.text();
    cluster.run("attr get a mood").await.says("calm");
    cluster.run("attr rm a owner").await.text();
    cluster.run("attr ls a").await.says("mood  calm");
    let stat: Value = cluster.run("stat a --format json").await.json();
    assert_eq!((&stat["size"], &stat["attributes"]), (&json!(12), &json!({"mood": "calm"})));
    cluster.run("omap set a k1=v=1 k2=v2 other=").await.text();
    cluster.run("omap rm a k2").await.text();
    assert_eq!(cluster.run("omap ls a").await.text(), "k1\nother\n");
    assert_eq!(cluster.run("omap get a k1").await.text(), "v=1");
    let entries: Value = cluster.run("omap ls a k --format json").await.json();
    assert_eq!(entries, json!([{"key": "k1", "value_base64": "dj0x"}]));
    cluster.run("omap clear a").await.text();
    cluster.run("omap get a k1").await.fails("no key");

    cluster.run("get a copy").await.says("12 B");
    cluster.run("put b copy").await.text();
    assert_eq!(cluster.run("ls --after a").await.text(), "b\n");
    cluster.run("ls --long --limit 1").await.says("12 B");
    cluster.run("rm a b").await.text();
    assert_eq!(cluster.run("ls --format json").await.json::<Value>(), json!([]));
    for line in ["get a copy", "stat a", "rm a", "attr set a k=v", "omap ls a"] {
        cluster.run(line).await.fails("has no object \"a\"");
    }
    assert_eq!(fs::read(cluster.site.path("copy")).unwrap(), b"Jello world!");
    cluster.run("put a absent").await.fails("absent");
    cluster.run("put a copy --pool other").await.fails("shoal pool create other");
    Run::of(cluster.command("put a -"), &vec![0; (64 << 20) + 1]).await.fails("64 MiB");
}

#[tokio::test]
async fn a_folder_comes_back_as_it_went() {
    let cluster = Cluster::start(1, 3).await;
    let source = cluster.site.path("source");
    let mut files = random_objects("many/", 100, 700);
    let odd = [("empty", 0), (".hidden", 1), ("a/b/c/large", 9 << 20), ("sp ace/ünï\n%2F?#", 9)];
    files.extend(odd.map(|(name, length)| (name.to_owned(), random_bytes(length))));
    for (name, data) in &files {
        fs::create_dir_all(source.join(name).parent().unwrap()).unwrap();
        fs::write(source.join(name), data).unwrap();
    }
    symlink("empty", source.join("link")).unwrap();

    let deep = vec!["d".repeat(200); 5].join("/");
    fs::create_dir_all(source.join("unfit").join(&deep)).unwrap();
    fs::write(source.join("unfit").join(&deep).join("f".repeat(30)), "").unwrap();
    fs::File::create(source.join("unfit/huge")).unwrap().set_len((64 << 20) + 1).unwrap();
    // Some file systems have no such names.
    let has_bad_name = fs::write(source.join(OsStr::from_bytes(b"unfit/\xff")), "").is_ok();
    let refused = cluster.run("put backup source").await;
    ["nothing was stored", "over 64 MiB", "1024 bytes"]
        .into_iter()
        .for_each(|reason| refused.fails(reason));
    assert_eq!(refused.stderr.contains("not UTF-8"), has_bad_name);
    assert_eq!(cluster.run("ls").await.text(), "");

    fs::remove_dir_all(source.join("unfit")).unwrap();
    let put = cluster.run("put backup source").await;
    put.says("104 files");
    assert_eq!(put.stderr, "warning: skipping \"source/link\": it is a symbolic link\n");
    cluster.pool().put("backup-of-something-else", "x").await.unwrap();
    cluster.run("get backup target").await.fails("--recursive");
    cluster.run("get --recursive backup target").await.says("104 files");
    assert!(read_tree(&cluster.site.path("target")) == files);

    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    for line in ["ls", "status", "get backup/a/b/c/large", "daemon osd.0 inventory"] {
        let mut command = tokio::process::Command::from(cluster.command(line));
        command.stdout(writer.try_clone().unwrap()).stderr(std::process::Stdio::piped());
        let output = command.spawn().unwrap().wait_with_output().await.unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{line}: {output:?}");
    }
}

#[tokio::test]
async fn get_writes_nothing_outside_its_folder() {
    let cluster = Cluster::start(1, 3).await;
    let root = cluster.site.path("root");
    fs::create_dir_all(root.join("target")).unwrap();
    fs::create_dir(root.join("outside")).unwrap();
    symlink("../outside", root.join("target/link")).unwrap();
    let absolute = root.join("outside/absolute").display().to_string();
    let unsafe_names = ["../outside/up", "..", &absolute, "link/through", "clash", "folder/"];
    let pool = cluster.pool();
    for name in unsafe_names.into_iter().chain(["clash/inner", "plain"]) {
        pool.put(&format!("in/{name}"), "data").await.unwrap();
    }

    let run = cluster.run("get -r in root/target").await;
    run.fails("6 objects could not be written");
    unsafe_names.iter().for_each(|name| run.fails(&format!("skipped \"in/{name}\"")));
    assert_eq!(read_tree(&root).keys().collect::<Vec<_>>(), ["target/clash/inner", "target/plain"]);
}
