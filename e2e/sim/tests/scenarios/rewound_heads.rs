//! Heads whose version is left only in a clone.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use shoal_map::Flag;
use shoal_sim::{Cluster, Setup, put};

use crate::lost::{declare_lost, leave_unfound, two_copies};
use crate::{A_WHILE, PG, SHORT_LOG, scenario};

/// Leaves osd.0 with the only copy of "kept", in a clone, while `norecover` is set. It is then the
/// primary, and then the replica. `story` must end with the head readable.
fn with_a_head_rewound_to_its_clone(story: impl Fn(&mut Cluster)) {
    for members in [[0, 1], [1, 0]] {
        let cut_short = AtomicBool::new(false);
        scenario(two_copies(), &[0, 1], |cluster| {
            cluster.write("object", put("kept"));
            cluster.create_snapshot("name");
            // Of the clone and the write that calls for it, osd.1 may store only the first.
            let unanswered = cluster.begin_write(1, "object", put("rewound"));
            cluster.wait_for("the clone", |it| it.stored_objects(1, PG).len() == 2);
            cluster.give_up(unanswered);
            cluster.kill(1);
            cluster.wait_for("the write", |it| it.stored(0, "object").unwrap() == "rewound");
            cluster.kill_and_wait_down(0);
            cluster.start(1);
            cluster.place(PG, &members);
            if cluster.get("object").unwrap() == "kept" {
                cut_short.store(true, Relaxed);
                cluster.set_flag(Flag::NoRecover, true);
                cluster.start(0);
                cluster.wait_state(PG, "active+recovery_wait+degraded");
                cluster.kill_and_wait_down(1);
                declare_lost(cluster, 1);
                cluster.place(PG, &members.map(|osd| 2 * osd));
                story(cluster);
                cluster.set_flag(Flag::NoRecover, false);
                cluster.wait_clean();
                assert_eq!(cluster.get("object").unwrap(), "kept");
            }
        });
        assert!(cut_short.into_inner());
    }
}

#[test]
fn a_rewound_head_is_found_in_a_members_clone_whose_entry_stands() {
    with_a_head_rewound_to_its_clone(|_| {});
}

#[test]
fn a_clone_is_not_trimmed_while_its_head_needs_it() {
    with_a_head_rewound_to_its_clone(|cluster| {
        cluster.remove_snapshot("name");
        cluster.run_for(A_WHILE);
    });
}

#[test]
fn a_clone_that_its_head_needs_is_read_again_after_a_passing_fault() {
    with_a_head_rewound_to_its_clone(|cluster| {
        let clone = cluster.stored_objects(0, PG).into_keys().next().unwrap();
        cluster.damage(0, &clone);
        cluster.run_for(A_WHILE);
        cluster.kill_and_wait_down(2);
        cluster.set_flag(Flag::NoRecover, false);
        cluster.wait_for("the head to be unfound", |it| it.state(PG).contains("unfound"));
        cluster.undo_damage(0, &clone);
        assert_eq!(cluster.get("object").unwrap(), "kept");
        cluster.start(2);
    });
}

#[test]
fn an_unfound_head_with_no_clone_takes_no_more_slots() {
    scenario(Setup { options: SHORT_LOG, ..two_copies() }, &[0, 1], |cluster| {
        cluster.create_snapshot("name");
        leave_unfound(cluster, |cluster| _ = cluster.write("object", put("lost")));
        cluster.forget_notices();
        cluster.run_for(Duration::from_secs(30));
        assert_eq!(cluster.states(1, PG), [""; 0]);
    });
}
