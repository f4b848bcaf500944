//! Log recovery.

use shoal_map::Flag;
use shoal_osd_core::Notice;
use shoal_protocol::client::{Patch, Write};
use shoal_protocol::object::OmapUpdate;
use shoal_protocol::pg::{RecoveryKind, Usage};
use shoal_sim::{Cluster, Setup, append, delete, put, read};

use crate::{A_WHILE, PG, scenario};

const SMALL_CHUNKS: &[(&str, f64)] = &[("osd_recovery_max_chunk", 1024.0)];

/// The OSD misses `writes`, and comes back with recovery paused.
fn miss(cluster: &mut Cluster, osd: u32, writes: impl FnOnce(&mut Cluster)) {
    cluster.kill_and_wait_down(osd);
    writes(cluster);
    cluster.set_flag(Flag::NoRecover, true);
    cluster.start(osd);
    cluster.wait_state(PG, "active+recovery_wait+degraded");
    cluster.forget_notices();
}

fn resume(cluster: &mut Cluster) {
    cluster.set_flag(Flag::NoRecover, false);
    cluster.wait_clean();
}

/// Gives the object one attribute and 40 omap keys, all named after `tag`.
fn tag(tag: &str) -> Write {
    let set = (0..40).map(|n| (format!("{tag}{n}"), vec![n; 100].into())).collect();
    let set_attributes = [(tag.to_owned(), "yes".to_owned())].into();
    Write::Patch(Patch {
        set_attributes,
        omap: OmapUpdate { set, ..OmapUpdate::default() },
        ..Patch::default()
    })
}

#[test]
fn a_returning_osd_receives_only_what_it_missed() {
    for osd in [0, 2] {
        scenario(Setup::default(), &[0, 1, 2], |cluster| {
            ["kept", "changed", "deleted"]
                .into_iter()
                .for_each(|prefix| cluster.fill(prefix, 20, "old"));
            miss(cluster, osd, |cluster| {
                cluster.fill("changed", 20, "newer");
                (0..20).for_each(|n| _ = cluster.write(&format!("deleted{n}"), delete()));
            });
            assert_eq!(cluster.status().objects.degraded, 20);
            resume(cluster);
            assert_eq!(
                cluster.received(osd, RecoveryKind::Recovery),
                Usage { objects: 20, bytes: 100 }
            );
            assert_eq!(cluster.stored_objects(osd, PG).len(), 40);
        });
    }
}

#[test]
fn a_large_object_moves_in_chunks_and_appears_whole_with_nothing_of_the_old() {
    for osd in [0, 2] {
        scenario(Setup { options: SMALL_CHUNKS, ..Setup::default() }, &[0, 1, 2], |cluster| {
            cluster.write("object", tag("old"));
            miss(cluster, osd, |cluster| {
                cluster.write("object", put("x".repeat(5000)));
                cluster.write("object", tag("new"));
            });
            let [old, new] = [osd, 1].map(|osd| cluster.stored_objects(osd, PG));
            cluster.set_flag(Flag::NoRecover, false);
            cluster.wait_for("the object to change", |c| c.stored_objects(osd, PG) != old);
            assert_eq!(cluster.stored_objects(osd, PG), new);

            cluster.wait_clean();
            let rops = cluster.notices(0).iter().filter(|notice| **notice == Notice::RopStarted);
            assert_eq!(rops.count(), 10);
        });
    }
}

#[test]
fn a_read_or_listing_of_what_the_primary_lacks_recovers_it_at_once_without_a_slot() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        miss(cluster, 0, |cluster| cluster.fill("object", 3, "data"));
        assert_eq!(cluster.get("object1").unwrap(), "data");
        assert_eq!(cluster.received(0, RecoveryKind::Recovery).objects, 1);
        assert_eq!(cluster.list(), ["object0", "object1", "object2"]);
        assert!(
            !cluster.notices(0).iter().any(|notice| matches!(notice, Notice::SlotGranted { .. }))
        );
    });
}

#[test]
fn a_write_to_what_a_replica_lacks_recovers_it_first() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        miss(cluster, 2, |cluster| cluster.fill("object", 3, "missed"));
        cluster.write("object1", append(" and more"));
        assert_eq!(cluster.stored(2, "object1").unwrap(), "missed and more");
        assert_eq!(cluster.stored(2, "object0"), None);
    });
}

#[test]
fn a_plain_delete_does_not_wait_for_the_data() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.write("object", put("old"));
        miss(cluster, 0, |cluster| _ = cluster.write("object", put("missed")));
        cluster.stall_disk(0, true);
        let deletion = cluster.begin_write(0, "object", delete());
        cluster.run_for(A_WHILE / 4);
        let racing_read = cluster.begin(1, read("object"));
        cluster.run_for(A_WHILE / 4);
        assert_eq!(cluster.state(PG), "active");
        cluster.stall_disk(0, false);

        cluster.finish_write(deletion);
        assert_eq!(cluster.finish_read(racing_read), None);
        cluster.wait_clean();
        assert_eq!(cluster.received(0, RecoveryKind::Recovery), Usage::default());
    });
}

#[test]
fn the_missing_set_survives_a_restart_and_the_trimming_of_its_entries() {
    let options = &[("osd_max_pg_log_entries", 4.0)];
    scenario(Setup { options, ..Setup::default() }, &[0, 1, 2], |cluster| {
        miss(cluster, 2, |cluster| _ = cluster.write("object", put("missed")));
        cluster.fill("other", 20, "data");
        assert!(cluster.stored_copy(2, PG).unwrap().record.log_tail.counter > 1);
        cluster.kill(2);
        cluster.start(2);
        resume(cluster);
        assert_eq!(cluster.stored(2, "object").unwrap(), "missed");
    });
}

#[test]
fn a_pull_tries_another_source_when_one_cannot_read() {
    for damaged in [1, 2] {
        scenario(Setup::default(), &[0, 1, 2], |cluster| {
            miss(cluster, 0, |cluster| _ = cluster.write("object", put("missed")));
            cluster.damage(damaged, "object");
            assert_eq!(cluster.get("object").unwrap(), "missed");
        });
    }
}

#[test]
fn a_primary_that_cannot_read_what_it_must_push_pulls_it_first() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        miss(cluster, 2, |cluster| _ = cluster.write("object", put("missed")));
        cluster.damage(0, "object");
        resume(cluster);
        assert_eq!([0, 2].map(|osd| cluster.received(osd, RecoveryKind::Recovery).objects), [1, 1]);
    });
}

#[test]
fn a_pull_starts_over_elsewhere_when_its_stray_source_dies_between_chunks() {
    let setup = Setup { size: 2, min_size: 1, options: SMALL_CHUNKS, ..Setup::default() };
    for dying in [0, 1] {
        scenario(setup.clone(), &[0, 1], |cluster| {
            cluster.write("object", put("x".repeat(9000)));
            cluster.place(PG, &[2, 3]);
            cluster.wait_for("a first chunk", |c| c.received(2, RecoveryKind::Recovery).bytes > 0);
            cluster.kill(dying);
            cluster.wait_clean();
            assert_eq!(cluster.stored(3, "object").unwrap().len(), 9000);
        });
    }
}

#[test]
fn an_object_with_no_source_waits_without_a_slot_until_one_returns() {
    scenario(Setup { size: 2, min_size: 1, ..Setup::default() }, &[0, 1], |cluster| {
        miss(cluster, 1, |cluster| _ = cluster.write("object", put("on osd.0 alone")));
        cluster.kill_and_wait_down(0);
        cluster.set_flag(Flag::NoRecover, false);
        cluster.place(PG, &[1, 2]);
        cluster.wait_state(PG, "active+recovery_unfound+degraded");
        assert_eq!(cluster.query(1, PG).unwrap().unfound, ["object"]);
        assert_eq!(cluster.reservations(1).unwrap().local_reservations.in_progress, []);
        let ticket = cluster.begin(1, read("object"));
        cluster.run_for(A_WHILE);
        assert!(cluster.result(ticket).is_none());

        cluster.start(0);
        assert_eq!(cluster.finish_read(ticket).unwrap(), "on osd.0 alone");
        cluster.wait_clean();
    });
}
