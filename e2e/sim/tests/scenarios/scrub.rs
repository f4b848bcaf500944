//! Damaged and differing copies.

use std::time::Duration;

use shoal_client_core::CallError;
use shoal_map::{Flag, OsdId};
use shoal_protocol::api::PoolSettings;
use shoal_protocol::client::Refusal;
use shoal_protocol::pg::{PgAction, RecoveryKind, Scrubs};
use shoal_sim::{Cluster, Setup, append, delete, put, read};
use shoal_store_model::StoreOp;

use crate::{A_WHILE, PG, SHORT_LOG, scenario};

const SMALL_STEPS: &[(&str, f64)] = &[("osd_scrub_chunk_max", 3.0)];

fn small_steps() -> Setup<'static> {
    Setup { options: SMALL_STEPS, ..Setup::default() }
}

fn scrubs(cluster: &Cluster) -> Scrubs {
    cluster.query(cluster.sets(PG).1[0], PG).map(|query| query.scrubs).unwrap_or_default()
}

/// Returns the errors that remain.
fn run(cluster: &mut Cluster, action: PgAction) -> u64 {
    let before = scrubs(cluster).count;
    cluster.act(PG, action).unwrap();
    cluster.wait_for("a scrub to end", |cluster| scrubs(cluster).count > before);
    cluster.run_for(A_WHILE / 9);
    scrubs(cluster).errors
}

#[test]
fn a_damaged_read_is_served_from_another_copy_and_repairs_all_that_it_tried() {
    for damaged in [&[0][..], &[0, 1], &[0, 2]] {
        scenario(Setup::default(), &[0, 1, 2], |cluster| {
            cluster.write("object", put("data"));
            damaged.iter().for_each(|&osd| cluster.damage(osd, "object"));
            assert_eq!(cluster.get("object").unwrap(), "data");
            assert_eq!(cluster.stored(0, "object").unwrap(), "data");
            assert_eq!(run(cluster, PgAction::Repair), 0);
            cluster.wait_clean();
        });
    }
}

#[test]
fn a_damaged_read_under_appends_gets_the_newest_version() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.write("object", put("data"));
        cluster.damage(0, "object");
        let appends: Vec<_> =
            (0..10).map(|_| cluster.begin_write(1, "object", append("+"))).collect();
        assert!(cluster.get("object").unwrap().starts_with("data"));
        appends.into_iter().for_each(|ticket| _ = cluster.finish_write(ticket));
        cluster.wait_clean();
        assert_eq!(cluster.stored(0, "object").unwrap(), "data++++++++++");
    });
}

#[test]
fn with_every_copy_damaged_a_read_says_so_and_the_object_can_be_replaced() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.write("object", put("data"));
        (0..3).for_each(|osd| cluster.damage(osd, "object"));
        let ticket = cluster.begin(0, read("object"));
        assert!(matches!(cluster.finish(ticket), Err(CallError::Refused(Refusal::Damaged(_)))));
        assert_eq!(cluster.list(), ["object"]);
        assert_eq!(run(cluster, PgAction::Repair), 1);

        cluster.write("object", put("new"));
        assert_eq!(run(cluster, PgAction::DeepScrub), 0);
        cluster.wait_clean();
    });
}

#[test]
fn backfill_does_not_spread_the_primarys_damage() {
    scenario(Setup { options: SHORT_LOG, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.fill("object", 20, "data");
        cluster.damage(0, "object7");
        cluster.place(PG, &[0, 1, 3]);
        cluster.wait_clean();
        assert_eq!([0, 3].map(|osd| cluster.stored(osd, "object7").unwrap()), ["data"; 2]);
    });
}

#[test]
fn only_a_deep_scrub_sees_damage_and_only_a_repair_mends_it() {
    for osd in [0, 2] {
        scenario(small_steps(), &[0, 1, 2], |cluster| {
            cluster.fill("object", 10, "data");
            cluster.damage(osd, "object7");
            assert_eq!(run(cluster, PgAction::Scrub), 0);
            assert_eq!(run(cluster, PgAction::DeepScrub), 1);
            assert_eq!(run(cluster, PgAction::Scrub), 1);
            let [found] = cluster.query(0, PG).unwrap().inconsistent.try_into().unwrap();
            assert!(
                found.name == "object7" && found.copies.contains(&(OsdId(osd), "damaged".into()))
            );

            cluster.kill_and_wait_down(0);
            cluster.start(0);
            cluster.wait_state(PG, "active+clean+inconsistent");
            assert_eq!(run(cluster, PgAction::Repair), 0);
            cluster.wait_clean();
            assert_eq!(cluster.received(osd, RecoveryKind::Recovery).objects, 1);
        });
    }
}

#[test]
fn a_repair_mends_absent_stale_altered_and_surplus_copies() {
    for osd in [0, 2] {
        scenario(small_steps(), &[0, 1, 2], |cluster| {
            ["absent", "stale", "altered", "surplus"]
                .into_iter()
                .for_each(|name| _ = cluster.write(name, put("old")));
            let mut old = cluster.stored_objects(osd, PG);
            cluster.write("stale", put("new"));
            cluster.write("surplus", delete());
            let wanted = cluster.stored_objects(1, PG);
            old.get_mut("altered").unwrap().data = "odd".into();
            cluster.tamper(osd, PG, StoreOp::RemoveObject(old.remove("absent").unwrap().object));
            old.into_values().for_each(|chunk| cluster.tamper(osd, PG, StoreOp::Receive(chunk)));

            assert_eq!(run(cluster, PgAction::Scrub), 3);
            assert_eq!(run(cluster, PgAction::DeepScrub), 4);
            assert_eq!(run(cluster, PgAction::Repair), 0);
            cluster.wait_clean();
            assert_eq!(cluster.stored_objects(osd, PG), wanted);
        });
    }
}

#[test]
fn a_scrub_under_writes_finds_nothing_wrong() {
    scenario(small_steps(), &[0, 1, 2], |cluster| {
        cluster.fill("object", 20, "data");
        cluster.act(PG, PgAction::DeepScrub).unwrap();
        while scrubs(cluster).count == 0 {
            let tickets: Vec<_> = (0..25)
                .map(|n| cluster.begin_write(n % 3, &format!("object{n}"), append("+")))
                .collect();
            tickets.into_iter().for_each(|ticket| _ = cluster.finish_write(ticket));
        }
        assert_eq!(scrubs(cluster).errors, 0);
    });
}

#[test]
fn scheduled_scrubs_take_turns_obey_noscrub_and_mend_damage_unasked() {
    scenario(Setup { pg_num: 6, osds: 3, ..small_steps() }, &[0, 1, 2], |cluster| {
        cluster.fill("object", 60, "data");
        cluster.damage(2, "object7");
        cluster.set_flag(Flag::NoScrub, true);
        cluster.set_option("osd_deep_scrub_interval", 5.0);
        cluster.run_for(Duration::from_secs(10));
        assert_eq!((scrubs(cluster).count, cluster.stored(2, "object7")), (0, None));

        cluster.set_flag(Flag::NoScrub, false);
        cluster.wait_for("every PG to be scrubbed", |cluster| {
            let queries =
                |osd| (0..6).filter_map(move |seed| cluster.query(osd, Cluster::pg(seed)));
            assert!(
                (0..3).all(|osd| queries(osd)
                    .filter(|query| query.state.contains("scrubbing"))
                    .count()
                    <= 1)
            );
            queries(2).all(|query| query.scrubs.count > 0 && query.scrubs.errors == 0)
        });
        assert_eq!(cluster.stored(2, "object7").unwrap(), "data");
    });
}

fn shrink_to_osd_0(cluster: &mut Cluster) {
    cluster.change_pool(PoolSettings { size: Some(1), min_size: Some(1), ..Default::default() });
    cluster.place(PG, &[0]);
}

#[test]
fn a_stray_with_the_last_good_copy_gives_it_back_before_it_is_deleted() {
    scenario(small_steps(), &[0, 1, 2], |cluster| {
        cluster.fill("object", 10, "data");
        let names = cluster.list();
        for name in &names {
            [0, 1].into_iter().for_each(|osd| cluster.damage(osd, name));
        }
        shrink_to_osd_0(cluster);
        cluster.wait_clean();
        names.iter().for_each(|name| assert_eq!(cluster.stored(0, name).unwrap(), "data"));
    });
}

#[test]
fn a_stray_that_returns_late_still_gives_back_the_last_good_copy() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.write("object", put("data"));
        [0, 1].into_iter().for_each(|osd| cluster.damage(osd, "object"));
        cluster.kill_and_wait_down(2);
        shrink_to_osd_0(cluster);
        cluster.run_for(A_WHILE);
        cluster.start(2);
        cluster.wait_for("osd.2 to delete its copy", |it| it.stored_copy(2, PG).is_none());
        assert_eq!(cluster.stored(0, "object").unwrap(), "data");
    });
}
