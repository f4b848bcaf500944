//! The client crate, against real daemons.

use std::collections::BTreeSet;

use futures_util::TryStreamExt;
use futures_util::future::join_all;
use shoal_client::{ByteRange, Error, Keys, MAX_OBJECT_BYTES, Pool};

use crate::harness::{Cluster, eventually, only_if, random_bytes, random_objects};

#[tokio::test]
async fn data_is_written_and_read_whole_and_in_ranges() {
    let cluster = Cluster::start(1, 3).await;
    let pool = cluster.pool();
    assert_eq!(pool.get("a").await, Err(Error::NotFound));
    assert_eq!(pool.delete("a").await, Err(Error::NotFound));
    assert!(matches!(cluster.client().pool("other").get("a").await, Err(Error::NoSuchPool(_))));

    let first = pool.put("a", "").await.unwrap();
    assert_eq!(pool.get("a").await.unwrap().data, "");
    pool.append("a", "hello").await.unwrap();
    pool.write_at("a", 1, "EL").await.unwrap();
    let last = pool.write_at("a", 7, "!").await.unwrap();
    let object = pool.get("a").await.unwrap();
    assert_eq!((&object.data[..], object.metadata.version), (&b"hELlo\0\0!"[..], last.version));
    assert!(last.version > first.version && last.size == 8);
    let from = |offset, length| ByteRange::From { offset, length };
    for (range, expected) in
        [(from(1, 2), "EL"), (from(7, 9), "!"), (from(99, 1), ""), (ByteRange::Last(2), "\0!")]
    {
        assert_eq!(pool.get_range("a", range).await.unwrap().data, expected);
    }
    pool.delete("a").await.unwrap();
    assert_eq!(pool.stat("a").await, Err(Error::NotFound));

    // Random patches of a large object cross the store's extents in every way.
    let mut model = random_bytes(3 << 20).to_vec();
    pool.put("b", model.clone()).await.unwrap();
    for _ in 0..20 {
        let (offset, data) =
            (fastrand::usize(..4 << 20), random_bytes(fastrand::usize(1..300_000)));
        model.resize(model.len().max(offset + data.len()), 0);
        model[offset..][..data.len()].copy_from_slice(&data);
        pool.write_at("b", offset as u64, data).await.unwrap();
    }
    cluster.healed(&[("b".to_owned(), model.into())].into()).await;
}

#[tokio::test]
async fn an_object_holds_64_mib_and_not_a_byte_more() {
    let cluster = Cluster::start(1, 3).await;
    let pool = cluster.pool();
    let too_much = random_bytes(MAX_OBJECT_BYTES as usize + 1);
    let most = too_much.slice(1..);
    let written = pool.put("full", most.clone()).await.unwrap();
    for refused in [
        pool.put("full", too_much).await,
        pool.append("full", "x").await,
        pool.write_at("full", MAX_OBJECT_BYTES, "x").await,
        pool.write_at("full", u64::MAX, "x").await,
    ] {
        assert!(matches!(refused, Err(Error::TooLarge(_))), "{refused:?}");
    }
    let object = pool.get("full").await.unwrap();
    assert!(object.data == most && object.metadata.version == written.version);
}

#[tokio::test]
async fn attributes_and_omap_change_atomically_and_go_with_a_put() {
    let cluster = Cluster::start(1, 3).await;
    let pool = cluster.pool();
    let keys = async |keys| {
        let (_, page) = pool.omap("a", keys).await.unwrap();
        (page.entries.into_iter().map(|entry| entry.key).collect::<Vec<_>>().join(" "), page.next)
    };
    assert_eq!(pool.update("a").must_exist().set_omap("k", "v").await, Err(Error::NotFound));
    pool.put("a", "data").attribute("one", "1").attribute("two", "2").await.unwrap();
    let update = pool.update("a").remove_attribute("one").attribute("three", "3");
    let written = ["b2", "a", "b1", "c"]
        .into_iter()
        .fold(update, |write, key| write.set_omap(key, key))
        .await
        .unwrap();

    let object = pool.get("a").await.unwrap();
    assert_eq!(object.data, "data");
    assert_eq!(object.metadata.attributes.keys().collect::<Vec<_>>(), ["three", "two"]);
    assert_eq!(keys(Keys::all().limit(2)).await, ("a b1".into(), Some("b1".into())));
    assert_eq!(keys(Keys::with_prefix("b").after("b1")).await, ("b2".into(), None));
    assert_eq!(pool.omap_value("a", "b1").await, Ok((written.version, Some("b1".into()))));
    assert_eq!(pool.omap_value("a", "b").await, Ok((written.version, None)));

    let refused = pool.update("a").set_omap("d", "").attribute("Bad Name", "x").await;
    assert!(matches!(refused, Err(Error::Invalid(_))), "{refused:?}");
    let refused = pool.update("a").clear_omap().set_omap("d", vec![0; 65_537]).await;
    assert!(matches!(refused, Err(Error::TooLarge(_))), "{refused:?}");
    pool.update("a").remove_omap("b1").await.unwrap();
    assert_eq!(keys(Keys::all()).await.0, "a b2 c");
    pool.update("a").set_omap("z", "").clear_omap().await.unwrap();
    assert_eq!(keys(Keys::all()).await.0, "z");

    pool.put("a", "new").await.unwrap();
    assert_eq!(keys(Keys::all()).await.0, "");
    assert!(pool.stat("a").await.unwrap().attributes.is_empty());
}

async fn increment(pool: &Pool) {
    loop {
        let object = pool.get("counter").await.unwrap();
        let next = std::str::from_utf8(&object.data).unwrap().parse::<u32>().unwrap() + 1;
        match pool.put("counter", next.to_string()).if_version(object.metadata.version).await {
            Err(Error::ConditionFailed { .. }) => {}
            Err(error) => panic!("{error}"),
            Ok(_) => return,
        }
    }
}

#[tokio::test]
async fn racing_conditional_writers_lose_no_update() {
    let cluster = Cluster::start(1, 3).await;
    let pools: Vec<Pool> = (0..6).map(|_| cluster.pool()).collect();
    let creations =
        join_all(pools.iter().map(|pool| pool.put("counter", "0").if_absent().into_future())).await;
    let winners: Vec<_> = creations.iter().flatten().collect();
    assert_eq!(winners.len(), 1);
    let lost = Error::ConditionFailed { current: Some(winners[0].version) };
    assert!(
        creations.iter().all(|result| result.as_ref().err().is_none_or(|error| *error == lost))
    );

    join_all(pools.iter().map(async |pool| {
        for _ in 0..10 {
            increment(pool).await;
        }
    }))
    .await;
    assert_eq!(pools[0].get("counter").await.unwrap().data, "60");
    let stale = pools[0].delete("counter").if_version(winners[0].version).await;
    assert!(matches!(stale, Err(Error::ConditionFailed { .. })), "{stale:?}");
}

#[tokio::test]
async fn appends_are_applied_once_though_their_primary_dies() {
    let mut cluster = Cluster::start(1, 3).await;
    let pool = cluster.pool();
    let keyed = pool.append("journal", 9999_u32.to_le_bytes().to_vec()).idempotency_key("first");
    let answer = keyed.clone().await.unwrap();
    let located: shoal_protocol::api::Located =
        cluster.monitor().call("GET /v1/pools/data/locate/journal").await.json();

    let append = async |lane: u32| {
        for record in (0..100).map(|index| lane * 100 + index) {
            pool.append("journal", record.to_le_bytes().to_vec()).await.unwrap();
        }
    };
    let crash = async {
        eventually("some appends", async || {
            only_if(pool.stat("journal").await.unwrap().size, |&size| size > 200)
        })
        .await;
        cluster.kill_osd(located.acting[0].0 as usize).await;
    };
    tokio::join!(join_all((0..8).map(&append)), crash);

    assert_eq!(keyed.await, Ok(answer));
    let data = pool.get("journal").await.unwrap().data;
    let records: Vec<u32> =
        data.as_chunks().0.iter().map(|record| u32::from_le_bytes(*record)).collect();
    assert_eq!(records.len(), 801);
    assert_eq!(BTreeSet::from_iter(records), (0..800).chain([9999]).collect());
}

#[tokio::test]
async fn a_listing_runs_over_many_pages() {
    let cluster = Cluster::start(1, 3).await;
    let objects = random_objects("n", 1100, 1);
    cluster.put_all(&objects).await;
    let pool = cluster.pool();
    let listed: Vec<_> =
        pool.list_all(Keys::all()).map_ok(|object| object.name).try_collect().await.unwrap();
    assert!(listed.iter().eq(objects.keys()));

    let page = pool.list(Keys::with_prefix("n10").after("n1097").limit(2)).await.unwrap();
    assert_eq!(
        page.entries.iter().map(|object| &*object.name).collect::<Vec<_>>(),
        ["n1098", "n1099"]
    );
    let page: shoal_protocol::api::Listing =
        cluster.osds[0].call("GET /v1/pools/data/objects").await.json();
    assert_eq!((page.objects.len(), page.next.as_deref()), (1000, Some("n0999")));
}
