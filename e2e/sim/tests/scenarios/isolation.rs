//! A PG that is stuck holds back no other PG of its primary.

use shoal_map::{Flag, ObjectHash};
use shoal_sim::{Cluster, Setup, put, read};

use crate::{A_WHILE, PG, for_seeds};

/// The first PG is on osd.0 and osd.1, and the second on `others`. Gives a name in each.
fn two_pgs(seed: u64, others: &[u32]) -> (Cluster, [String; 2]) {
    let mut cluster =
        Cluster::new(Setup { seed, size: 2, min_size: 2, pg_num: 2, ..Setup::default() });
    cluster.operate([Cluster::placing(PG, &[0, 1]), Cluster::placing(Cluster::pg(1), others)]);
    cluster.wait_clean();
    let pool = cluster.map().pool(PG.pool).unwrap().clone();
    let is_in = |name: &String, seed| pool.pg_of(ObjectHash::of(name)).seed == seed;
    let names =
        [0, 1].map(|seed| (0..).map(|n| format!("o{n}")).find(|name| is_in(name, seed)).unwrap());
    cluster.write(&names[1], put("data"));
    (cluster, names)
}

#[test]
fn a_stalled_replica_disk_ties_up_a_bounded_number_of_writes() {
    for_seeds(0..1, |seed| {
        let (mut cluster, [stuck, other]) = two_pgs(seed, &[0, 2]);
        cluster.stall_disk(1, true);
        for _ in 0..17 {
            let tickets: Vec<_> =
                (0..1000).map(|_| cluster.begin_write(1, &stuck, put("x"))).collect();
            cluster.run_for(A_WHILE / 20);
            tickets.into_iter().for_each(|ticket| cluster.give_up(ticket));
        }
        assert_eq!(cluster.get(&other).unwrap(), "data");
        assert_eq!(cluster.stored_copy(0, PG).unwrap().log.len(), 1024);
    });
}

#[test]
fn requests_parked_on_an_inactive_pg_leave_room_for_recovery_on_demand() {
    for_seeds(0..1, |seed| {
        let (mut cluster, [stuck, other]) = two_pgs(seed, &[2, 3]);
        cluster.set_flag(Flag::NoRecover, true);
        cluster.place(Cluster::pg(1), &[0, 3]);
        cluster.kill_and_wait_down(1);
        cluster.run_for(A_WHILE);
        (0..4200).for_each(|n| _ = cluster.begin(1 + n % 2, read(&stuck)));
        cluster.run_for(A_WHILE / 10);
        assert_eq!(cluster.get(&other).unwrap(), "data");
    });
}

#[test]
fn a_large_write_that_waited_without_its_data_is_stored_whole() {
    for_seeds(0..4, |seed| {
        let (mut cluster, [stuck, _]) = two_pgs(seed, &[2, 3]);
        cluster.kill_and_wait_down(1);
        let large = "x".repeat(100_000);
        let ticket = cluster.begin_write(1, &stuck, put(&large));
        cluster.run_for(A_WHILE);
        cluster.start(1);
        cluster.finish_write(ticket);
        assert!(cluster.get(&stuck).unwrap() == large);
    });
}
