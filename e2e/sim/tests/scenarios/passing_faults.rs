//! A read that fails for a while must cost neither an object nor a backfill.

use std::time::Duration;

use shoal_map::Flag;
use shoal_protocol::api::PoolSettings;
use shoal_protocol::pg::PgAction;
use shoal_sim::{Cluster, Setup, put, read};
use shoal_store_model::StoreOp;

use crate::{A_WHILE, PG, SHORT_LOG, scenario};

/// Longer than the wait before a failed read is tried again.
const PAST_A_RETRY: Duration = Duration::from_secs(12);

fn copies(size: u8) -> Setup<'static> {
    Setup { size, min_size: 1, options: SHORT_LOG, ..Setup::default() }
}

fn wait_unfound(cluster: &mut Cluster, acting: &[u32]) {
    cluster.wait_for("an object to be unfound", |cluster| {
        cluster.sets(PG).1 == acting && cluster.state(PG) == "active+recovery_unfound+degraded"
    });
}

#[test]
fn an_only_copy_that_could_not_be_read_is_tried_again() {
    scenario(copies(2), &[0, 1], |cluster| {
        cluster.kill_and_wait_down(1);
        cluster.write("object", put("data"));
        cluster.damage(0, "object");
        cluster.start(1);
        wait_unfound(cluster, &[0, 1]);
        cluster.undo_damage(0, "object");
        cluster.wait_clean();
        assert_eq!(cluster.stored(1, "object").unwrap(), "data");
    });
}

#[test]
fn an_only_copy_on_a_stray_is_tried_again() {
    scenario(copies(1), &[0], |cluster| {
        cluster.write("object", put("data"));
        cluster.fill("filler", 10, "data");
        cluster.damage(0, "object");
        cluster.place(PG, &[1]);
        wait_unfound(cluster, &[1]);
        cluster.undo_damage(0, "object");
        cluster.wait_clean();
        assert_eq!(cluster.stored(1, "object").unwrap(), "data");
    });
}

#[test]
fn a_backfill_target_that_has_the_needed_version_is_tried_again() {
    scenario(copies(2), &[0, 1], |cluster| {
        cluster.write("object", put("data"));
        cluster.kill_and_wait_down(1);
        cluster.fill("filler", 10, "data");
        [0, 1].into_iter().for_each(|osd| cluster.damage(osd, "object"));
        cluster.set_flag(Flag::NoBackfill, true);
        cluster.place(PG, &[0, 2]);
        cluster.set_flag(Flag::NoBackfill, false);
        wait_unfound(cluster, &[0, 2]);
        // The PG now lacks the object for good, and osd.1 is backfilled past it.
        cluster.place(PG, &[2, 1]);
        cluster.start(1);
        wait_unfound(cluster, &[2, 1]);
        cluster.undo_damage(1, "object");
        cluster.wait_clean();
        assert_eq!(cluster.stored(2, "object").unwrap(), "data");
    });
}

#[test]
fn retries_do_not_keep_a_slow_backfill_from_ending() {
    scenario(copies(1), &[0], |cluster| {
        cluster.fill("small", 10, "data");
        cluster.write("large", put("x".repeat(8000)));
        (0..10).for_each(|n| cluster.damage(0, &format!("small{n}")));
        cluster.set_option("osd_recovery_max_chunk", 1024.0);
        cluster.set_option("osd_recovery_sleep", 3.0);
        cluster.place(PG, &[1]);
        cluster.wait_for("the large object to move", |it| it.stored(1, "large").is_some());
    });
}

#[test]
fn a_copy_that_a_repair_has_overruled_is_not_served_while_the_good_one_is_unreadable() {
    scenario(copies(2), &[0, 1], |cluster| {
        cluster.write("object", put("old"));
        let old = cluster.stored_objects(0, PG).remove("object").unwrap();
        cluster.write("object", put("new"));
        cluster.tamper(0, PG, StoreOp::Receive(old));
        cluster.set_flag(Flag::NoRecover, true);
        cluster.act(PG, PgAction::Repair).unwrap();
        cluster.run_for(A_WHILE);
        cluster.damage(1, "object");
        cluster.set_flag(Flag::NoRecover, false);
        let ticket = cluster.begin(0, read("object"));
        cluster.run_for(PAST_A_RETRY);
        cluster.undo_damage(1, "object");
        assert_eq!(cluster.finish_read(ticket).unwrap(), "new");
    });
}

#[test]
fn a_stray_that_could_not_give_back_the_last_good_copy_is_kept() {
    scenario(copies(2), &[0, 1], |cluster| {
        cluster.write("object", put("data"));
        [0, 1].into_iter().for_each(|osd| cluster.damage(osd, "object"));
        cluster.change_pool(PoolSettings { size: Some(1), ..Default::default() });
        cluster.place(PG, &[0]);
        cluster.run_for(PAST_A_RETRY);
        cluster.undo_damage(1, "object");
        cluster.wait_clean();
        assert_eq!(cluster.stored(0, "object").unwrap(), "data");
    });
}
