//! Each way for a PG to be stuck is brought about, and `explain` must name it and its cure.

use shoal_map::{Flag, OsdId, PgId};
use shoal_osd_core::{Notice, Osd};
use shoal_protocol::api::{Cause, Explanation, SlotWait};
use shoal_protocol::pg::{PgAction, ReserverKind};
use shoal_sim::{Cluster, Node, Setup, put};

use crate::lost::{declare_lost, leave_unfound, lose_the_source_of_a_backfill, two_copies};
use crate::{A_WHILE, PG, SHORT_LOG, scenario};

fn short_log() -> Setup<'static> {
    Setup { options: SHORT_LOG, ..Setup::default() }
}

/// Lets the reports arrive, so the cause must be one that lasts.
#[track_caller]
pub(crate) fn expect(
    cluster: &mut Cluster,
    pg: PgId,
    cause: Cause,
    osds: &[u32],
    words: &[&str],
) -> Explanation {
    cluster.run_for(3 * A_WHILE);
    let found = cluster.insight().explain(pg).unwrap();
    let about: Vec<u32> = found.osds.iter().map(|osd| osd.0).collect();
    assert_eq!((found.cause, about.as_slice()), (cause, osds), "{found:#?}");
    let parts =
        [&found.summary, &found.safety].into_iter().chain(&found.details).chain(&found.advice);
    let text = parts.cloned().collect::<Vec<_>>().join(" ");
    assert!(words.iter().all(|word| text.contains(word)), "{words:?} are not in {found:#?}");
    let lines: Vec<_> =
        cluster.status().checks.into_iter().flat_map(|check| check.detail).collect();
    let is_clean = found.state.contains("clean");
    assert!(is_clean || lines.iter().any(|line| line.contains(&found.summary)), "{lines:#?}");
    found
}

fn codes(cluster: &Cluster) -> Vec<String> {
    cluster.status().checks.into_iter().map(|check| check.code).collect()
}

#[test]
fn an_osd_that_is_down_and_what_keeps_it_in() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        expect(cluster, PG, Cause::Clean, &[], &["all 3 of its copies"]);
        cluster.kill_and_wait_down(2);
        let words = ["will be marked out in 9m", "`shoal osd out 2`", "at least 2 of 3 copies"];
        expect(cluster, PG, Cause::OsdDown, &[2], &words);
        assert_eq!(cluster.status().redundancy.fewest_copies, Some(2));
        cluster.set_option("mon_osd_min_in_ratio", 0.9);
        expect(cluster, PG, Cause::OsdDown, &[2], &["mon_osd_min_in_ratio"]);
        cluster.set_flag(Flag::NoOut, true);
        cluster.set_flag(Flag::NoUp, true);
        expect(cluster, PG, Cause::OsdDown, &[2], &["the flag noout", "`shoal osd unset noup`"]);
        cluster.mark_out(3);
        expect(cluster, PG, Cause::OsdDown, &[2], &["too few OSDs would be left", "add an OSD"]);
        cluster.kill_and_wait_down(1);
        expect(cluster, PG, Cause::OsdDown, &[1, 2], &["serves nothing until 2 OSDs act"]);
        cluster.kill_and_wait_down(0);
        expect(cluster, PG, Cause::NoOsdUp, &[0, 1, 2], &["start any of osd.0, osd.1, osd.2"]);
        assert_eq!(cluster.status().redundancy.summary, "The data of 1 PG is on no running OSD.");
    });
}

#[test]
fn too_few_osds_are_in() {
    scenario(Setup { osds: 3, ..Setup::default() }, &[0, 1, 2], |cluster| {
        cluster.write("object", put("data"));
        cluster.mark_out(1);
        expect(cluster, PG, Cause::TooFewOsds, &[], &["only 2 OSDs", "`shoal osd in 1`"]);
    });
}

#[test]
fn a_down_pg_names_the_osd_and_the_epochs_in_which_it_alone_took_writes() {
    scenario(two_copies(), &[0, 1], |cluster| {
        cluster.kill_and_wait_down(1);
        let written = cluster.write("object", put("only on osd.0")).epoch;
        cluster.kill_and_wait_down(0);
        cluster.start(1);
        let found = expect(cluster, PG, Cause::Down, &[0], &["Start osd.0", "`shoal osd lost 0`"]);
        let [interval] = &found.intervals[..] else { panic!("{found:#?}") };
        let down_at = |osd| cluster.map().osd(OsdId(osd)).unwrap().down_at;
        assert_eq!((interval.first, interval.last.next()), (down_at(1), down_at(0)));
        assert!((interval.first..=interval.last).contains(&written));
        assert!(
            found.summary.ends_with(&format!("epochs {} to {}.", interval.first, interval.last))
        );
        cluster.start(0);
        expect(cluster, PG, Cause::Clean, &[], &[]);
    });
}

#[test]
fn an_incomplete_pg_names_who_may_have_a_whole_copy() {
    scenario(Setup { options: SHORT_LOG, ..two_copies() }, &[0, 1], |cluster| {
        lose_the_source_of_a_backfill(cluster);
        expect(cluster, PG, Cause::Incomplete, &[1], &["Start osd.1", "`shoal osd lost 1`"]);
    });
}

#[test]
fn unfound_objects_wait_for_an_osd_and_then_for_the_operator() {
    scenario(two_copies(), &[0, 1], |cluster| {
        leave_unfound(cluster, |cluster| cluster.fill("object", 3, "data"));
        expect(cluster, PG, Cause::Unfound, &[0], &["3 objects", "Start osd.0"]);
        assert_eq!(cluster.status().redundancy.summary, "No running OSD has 3 objects.");
        declare_lost(cluster, 0);
        expect(cluster, PG, Cause::Unfound, &[], &["`shoal pg mark-unfound-lost 1.0 revert`"]);
    });
}

#[test]
fn flags_and_options_that_hold_a_backfill_back() {
    scenario(short_log(), &[0, 1, 2], |cluster| {
        cluster.fill("object", 200, "data");
        cluster.set_flag(Flag::NoRebalance, true);
        cluster.place(PG, &[0, 1, 3]);
        expect(cluster, PG, Cause::PausedByFlag, &[], &["`shoal osd unset norebalance`"]);
        cluster.set_flag(Flag::NoBackfill, true);
        cluster.set_flag(Flag::NoRebalance, false);
        expect(cluster, PG, Cause::PausedByFlag, &[], &["flag nobackfill", "200 objects"]);
        assert_eq!(cluster.status().recovery.eta_seconds, None);
        cluster.set_option("osd_max_backfills", 0.0);
        cluster.set_flag(Flag::NoBackfill, false);
        expect(cluster, PG, Cause::NoSlots, &[], &["`shoal config reset osd_max_backfills`"]);
        cluster.set_option("osd_min_recovery_priority", 111.0);
        cluster.set_option("osd_max_backfills", 1.0);
        expect(cluster, PG, Cause::PriorityTooLow, &[], &["priority 110"]);
        cluster.set_option("osd_recovery_sleep", 5.0);
        cluster.set_option("osd_min_recovery_priority", 0.0);
        expect(cluster, PG, Cause::Backfilling, &[3], &["sleeps for 5s"]);
    });
}

#[test]
fn log_recovery_that_is_paused_slowed_or_out_of_room() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.kill_and_wait_down(2);
        cluster.fill("object", 40, &"x".repeat(30_000));
        cluster.set_flag(Flag::NoRecover, true);
        cluster.start(2);
        expect(cluster, PG, Cause::PausedByFlag, &[], &["`shoal osd unset norecover`"]);
        cluster.set_option("osd_recovery_max_chunk", 40_000.0);
        cluster.set_option("osd_recovery_sleep", 1.0);
        cluster.set_flag(Flag::NoRecover, false);
        expect(cluster, PG, Cause::Recovering, &[2], &["to bring to osd.2", "2 of 3 copies"]);
        cluster.set_capacity(2, cluster.used_bytes(2));
        expect(cluster, PG, Cause::RecoveryTooFull, &[2], &["past full_ratio, which is 95%"]);
    });
}

#[test]
fn a_backfill_target_without_room() {
    scenario(Setup { osds: 5, ..short_log() }, &[0, 1, 2], |cluster| {
        cluster.fill("object", 10, &"x".repeat(92_000));
        cluster.set_capacity(4, 1_000_000);
        cluster.place(PG, &[0, 3, 4]);
        expect(cluster, PG, Cause::BackfillTooFull, &[4], &["past backfillfull_ratio"]);
        assert!(cluster.notices(4).contains(&Notice::SlotRejected));
    });
}

#[test]
fn a_pg_in_a_queue_names_the_slot_its_holder_and_its_own_place() {
    scenario(Setup { pg_num: 4, osds: 5, ..short_log() }, &[0, 1, 2], |cluster| {
        let pg = Cluster::pg;
        let homes = [[0, 1, 2], [0, 1, 2], [0, 1, 2], [1, 0, 2]];
        cluster.operate((0..4).map(|seed| Cluster::placing(pg(seed), &homes[seed as usize])));
        cluster.wait_clean();
        cluster.fill("object", 400, "data");
        cluster.set_option("osd_max_backfills", 1.0);
        cluster.set_option("osd_recovery_sleep", 60.0);
        for (seed, osds) in [(0, [0, 1, 3]), (2, [0, 1, 4]), (1, [0, 1, 4]), (3, [1, 0, 3])] {
            cluster.place(pg(seed), &osds);
            cluster.run_for(A_WHILE);
        }
        let slot = |osd, reserver, place, queued| {
            let holders = vec!["1.0".to_owned()];
            Some(SlotWait { osd: OsdId(osd), reserver, holders, place: Some(place), queued })
        };
        let words = ["local slot on osd.0, which PG 1.0 holds; it is number 2 of 2"];
        let found = expect(cluster, pg(1), Cause::LocalSlot, &[0], &words);
        assert_eq!(found.slot, slot(0, ReserverKind::Local, 2, 2));
        let found = expect(cluster, pg(3), Cause::RemoteSlot, &[3], &["PG 1.0 has held a slot"]);
        assert_eq!(found.slot, slot(3, ReserverKind::Remote, 1, 1));
        let reported = cluster.insight().reservations().remove(0).local_reservations;
        assert_eq!(
            Vec::from_iter(reported.queues[0].items.iter().map(|it| &it.item)),
            ["1.2", "1.1"]
        );
    });
}

#[test]
fn a_cut_between_two_osds_that_both_stay_up() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.cut(Node::Osd(0), Node::Osd(2));
        cluster.run_for(6 * A_WHILE);
        expect(cluster, PG, Cause::Unreachable, &[2], &["osd.0, cannot reach osd.2"]);
        assert_eq!(codes(cluster), ["OSD_UNREACHABLE"]);
        cluster.mend();
        expect(cluster, PG, Cause::Clean, &[], &[]);
        assert!(codes(cluster).is_empty());
    });
}

#[test]
fn a_dead_osd_that_nodown_keeps_up() {
    for (osd, cause) in [(0, Cause::PrimarySilent), (1, Cause::Unreachable)] {
        scenario(Setup::default(), &[0, 1, 2], |cluster| {
            cluster.set_flag(Flag::NoDown, true);
            cluster.kill(osd);
            cluster.run_for(4 * A_WHILE);
            expect(cluster, PG, cause, &[osd], &["`shoal osd unset nodown`", "may not serve"]);
        });
    }
}

#[test]
fn a_hung_disk_under_a_write_a_backfill_or_peering() {
    for osd in [0, 2] {
        scenario(Setup::default(), &[0, 1, 2], |cluster| {
            cluster.stall_disk(osd, true);
            cluster.begin_write(0, "object", put("data"));
            cluster.run_for(5 * A_WHILE);
            expect(cluster, PG, Cause::Stalled, &[osd], &["A write has been waiting"]);
            assert_eq!(codes(cluster), ["SLOW_OPS"]);
            cluster.place(PG, &[0, 2, 3]);
            expect(cluster, PG, Cause::Peering, &[2][..osd.min(1) as usize], &["is waiting for"]);
            cluster.run_for(5 * A_WHILE);
            cluster.wait_for("a report", |it| it.insight().explain(PG).unwrap().seconds > 5.0);
            let found = cluster.insight().explain(PG).unwrap();
            assert_eq!((found.cause, found.osds), (Cause::Stalled, vec![OsdId(osd)]));
        });
    }
    scenario(short_log(), &[0, 1, 2], |cluster| {
        cluster.fill("object", 200, "data");
        cluster.set_option("osd_recovery_sleep", 0.5);
        cluster.place(PG, &[0, 1, 3]);
        cluster.wait_state(PG, "active+remapped+backfilling");
        cluster.stall_disk(3, true);
        cluster.wait_for("the alarm", |it| codes(it).contains(&"SLOW_OPS".to_owned()));
        let found = cluster.insight().explain(PG).unwrap();
        assert_eq!((found.cause, found.osds), (Cause::Stalled, vec![OsdId(3)]));
    });
}

#[test]
fn copies_that_differ() {
    scenario(Setup::default(), &[0, 1, 2], |cluster| {
        cluster.write("object", put("data"));
        cluster.damage(1, "object");
        cluster.act(PG, PgAction::DeepScrub).unwrap();
        expect(cluster, PG, Cause::Inconsistent, &[], &["`shoal pg repair 1.0`"]);
    });
}

#[test]
fn a_healing_passes_only_through_causes_that_need_no_help() {
    scenario(short_log(), &[0, 1, 2], |cluster| {
        cluster.fill("object", 40, "data");
        cluster.place(PG, &[3, 1, 2]);
        let mut seen = std::collections::BTreeSet::new();
        cluster.wait_for("clean", |it| {
            let cause = it.insight().explain(PG).unwrap().cause;
            seen.insert(cause);
            cause == Cause::Clean
        });
        use Cause::*;
        let passing =
            [Clean, PrimarySilent, Peering, WaitingForMonitor, LocalSlot, RemoteSlot, Backfilling];
        assert!(seen.iter().all(|cause| passing.contains(cause)), "{seen:?}");
        assert!(seen.contains(&Backfilling) && seen.contains(&Peering), "{seen:?}");
        let steps = (0..4).flat_map(|osd| cluster.notices(osd)).filter_map(|notice| match notice {
            Notice::StepEnded { path, .. } => Some(*path),
            _ => None,
        });
        let steps: Vec<_> = steps.collect();
        assert!(steps.contains(&"Started/Primary/Active/Backfilling"));
        assert!(steps.iter().all(|path| Osd::PRIMARY_PATHS.contains(path)), "{steps:?}");
    });
}
