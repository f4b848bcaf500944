//! A large cluster loses a host. Healing costs what the PGs on that host need, and no more.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use shoal_map::{Flag, ObjectHash, OsdId, PgId};
use shoal_monitor_core::OperatorRequest;
use shoal_protocol::pg::RecoveryKind;
use shoal_sim::{Cluster, Setup, put};

use crate::for_seeds;

const OSDS_PER_HOST: u32 = 5;
const LOG_ENTRIES: usize = 2;

/// How a PG's new copy is filled.
#[derive(Clone, Copy, Debug)]
enum Healing {
    FromLog,
    Backfill,
}

#[test]
fn a_lost_host_among_50_osds_costs_messages_only_for_its_pgs() {
    for healing in [Healing::FromLog, Healing::Backfill] {
        for_seeds(0..1, |seed| lose_a_host(seed, 50, 512, healing));
    }
}

#[test]
#[ignore = "takes about a minute; docs/scale.md has the command"]
fn a_lost_host_among_200_osds_costs_messages_only_for_its_pgs() {
    for_seeds(0..1, |seed| lose_a_host(seed, 200, 8192, Healing::FromLog));
}

fn lose_a_host(seed: u64, osds: u32, pg_num: u32, healing: Healing) {
    // The messages of one PG's peering, reservations and recovery, at any size of cluster.
    let (writes, allowed) = match healing {
        Healing::FromLog => (1, 35),
        Healing::Backfill => (3 * LOG_ENTRIES, 70),
    };
    // Pings would otherwise take nearly all of the simulator's time.
    let options =
        &[("osd_heartbeat_interval", 5.0), ("osd_max_pg_log_entries", LOG_ENTRIES as f64)];
    let setup = Setup { seed, osds, pg_num, options, ..Setup::default() };
    let mut cluster = Cluster::on_hosts(setup, OSDS_PER_HOST);
    cluster.set_flag(Flag::NoScrub, true);
    cluster.wait_clean_in_strides();
    let names = write_to_every_pg(&mut cluster, writes);
    cluster.run_for(Duration::from_secs(3));

    let host = 0..OSDS_PER_HOST;
    let is_on_host = |pg: &PgId| cluster.sets(*pg).0.iter().any(|osd| host.contains(osd));
    let affected: BTreeSet<PgId> = names.keys().copied().filter(is_on_host).collect();
    cluster.take_traffic();
    host.clone().for_each(|osd| cluster.kill(osd));
    host.clone().for_each(|osd| cluster.wait_down(osd));
    cluster.run_for(Duration::from_secs(1));
    cluster.operate(host.clone().map(|osd| OperatorRequest::Out(OsdId(osd))));
    cluster.wait_clean_in_strides();
    let traffic = cluster.take_traffic();

    let (count, messages) = (affected.len() as u64, traffic.of_pgs.values().sum::<u64>());
    let most = traffic.of_pgs.values().copied().max().unwrap_or(0);
    println!(
        "{osds} OSDs, {healing:?}: {count} of {pg_num} PGs affected; {messages} messages of PGs, \
         at most {most} for one; {} receipts, {} requests, {} heartbeats, {} reports",
        traffic.receipts, traffic.requests, traffic.heartbeats, traffic.reports
    );
    assert_eq!(traffic.of_pgs.keys().copied().collect::<BTreeSet<_>>(), affected);
    assert!(most <= allowed);
    let backfilled: u64 =
        (0..osds).map(|it| cluster.received(it, RecoveryKind::Backfill).objects).sum();
    assert_eq!(backfilled, if matches!(healing, Healing::Backfill) { count } else { 0 });
    assert!(traffic.receipts + traffic.requests <= messages);
    for (&pg, name) in &names {
        let acting = cluster.sets(pg).1;
        let hosts: BTreeSet<u32> = acting.iter().map(|osd| osd / OSDS_PER_HOST).collect();
        assert!(hosts.len() == 3 && !hosts.contains(&0), "PG {pg} is on {acting:?}");
        // The other copies have been compared with this one.
        assert_eq!(cluster.stored_objects(acting[0], pg)[name].data[..], *name.as_bytes());
    }
}

/// One object each, which holds its own name.
fn write_to_every_pg(cluster: &mut Cluster, times: usize) -> BTreeMap<PgId, String> {
    let pool = cluster.map().pools().next().unwrap().clone();
    let mut names = BTreeMap::new();
    let mut untried = (0_u32..).map(|number| format!("object-{number}"));
    while names.len() < pool.pg_num as usize {
        let name = untried.next().unwrap();
        names.entry(pool.pg_of(ObjectHash::of(&name))).or_insert(name);
    }
    for batch in Vec::from_iter(names.values()).repeat(times).chunks(256) {
        let tickets: Vec<_> = batch.iter().map(|it| cluster.begin_write(0, it, put(it))).collect();
        tickets.into_iter().for_each(|ticket| _ = cluster.finish_write(ticket));
    }
    names
}
