//! Heads whose version is left only in a clone or an undo.

use std::time::Duration;

use shoal_map::{Flag, Version};
use shoal_protocol::pg::PgAction;
use shoal_sim::{Cluster, Node, Setup, put};

use crate::erasure::{coded, text};
use crate::lost::{declare_lost, leave_unfound, two_copies};
use crate::{A_WHILE, PG, SHORT_LOG, scenario};

/// Has osd.0 rewind a write that osd.1 never stored, while `norecover` is set, and then loses osd.1.
/// osd.0 is first the primary, and then the replica.
fn after_rewinding_a_write_and_its_clone(story: impl Fn(&mut Cluster)) {
    for members in [[0, 1], [1, 0]] {
        scenario(two_copies(), &[0, 1], |cluster| {
            cluster.write("object", put("kept"));
            cluster.create_snapshot("name");
            cluster.stall_disk(1, true);
            let unanswered = cluster.begin_write(1, "object", put("rewound"));
            cluster.wait_for("the write", |it| it.stored(0, "object").unwrap() == "rewound");
            cluster.give_up(unanswered);
            cluster.kill(1);
            cluster.kill_and_wait_down(0);
            cluster.start(1);
            cluster.place(PG, &members);
            assert_eq!(cluster.get("object").unwrap(), "kept");

            cluster.set_flag(Flag::NoRecover, true);
            cluster.start(0);
            cluster.wait_for("the rewind", |it| it.stored_objects(0, PG).len() == 1);
            cluster.kill_and_wait_down(1);
            declare_lost(cluster, 1);
            cluster.place(PG, &members.map(|osd| 2 * osd));
            story(cluster);
            cluster.set_flag(Flag::NoRecover, false);
            cluster.wait_clean();
            assert_eq!(cluster.get("object").unwrap(), "kept");
        });
    }
}

#[test]
fn a_rewound_head_is_taken_back_from_its_clone() {
    after_rewinding_a_write_and_its_clone(|cluster| {
        assert_eq!(cluster.get_in("name", "object").unwrap(), "kept");
    });
}

#[test]
fn a_rewound_head_outlives_its_snapshot() {
    after_rewinding_a_write_and_its_clone(|cluster| {
        cluster.remove_snapshot("name");
        cluster.run_for(A_WHILE);
    });
}

#[test]
fn a_member_that_dies_at_its_first_sight_of_a_clone_has_the_write_too() {
    for osd in [0, 1] {
        scenario(two_copies(), &[0, 1], |cluster| {
            cluster.write("object", put("old"));
            cluster.create_snapshot("name");
            let write = cluster.begin_write(1, "object", put("new"));
            cluster.wait_for("the clone", |it| it.stored_objects(osd, PG).len() == 2);
            cluster.kill(osd);
            assert_eq!(cluster.stored(osd, "object").unwrap(), "new");
            cluster.start(osd);
            cluster.finish_write(write);
            cluster.wait_clean();
        });
    }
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

/// osd.0 alone stores a write, which a clone or an undo can take back, and dies. `story` gets the
/// version from before that write.
pub(crate) fn after_a_lone_write(
    options: &'static [(&'static str, f64)],
    story: impl Fn(&mut Cluster, Version),
) {
    for (setup, has_clone) in [(two_copies(), true), (Setup { min_size: 2, ..coded(2, 1) }, false)]
    {
        let members = &[0, 1, 2][..setup.size.into()];
        scenario(Setup { options, ..setup }, members, |cluster| {
            let version = cluster.write("object", put(text(300)));
            if has_clone {
                cluster.create_snapshot("name");
            }
            members[1..].iter().for_each(|&osd| cluster.cut(Node::Osd(0), Node::Osd(osd)));
            let unanswered = cluster.begin_write(1, "object", put("rewound"));
            cluster.wait_for("the lone write", |it| {
                it.stored_objects(0, PG)["object"].meta.version > version
            });
            cluster.give_up(unanswered);
            cluster.kill(0);
            cluster.mend();
            cluster.wait_down(0);
            story(cluster, version);
        });
    }
}

#[test]
fn a_copy_that_the_log_no_longer_reaches_undoes_its_rewound_write_before_its_backfill() {
    after_a_lone_write(SHORT_LOG, |cluster, version| {
        cluster.fill("other", 20, "data");
        // The primary that saw the fork must have stored it, or passed it on.
        cluster.kill_and_wait_down(1);
        cluster.start(1);
        cluster.write("other", put("data"));
        cluster.damage(1, "object");

        cluster.start(0);
        cluster.wait_for("it to rejoin", |cluster| cluster.is_up(0));
        cluster.wait_state(PG, "active+clean");
        assert_eq!(cluster.stored_objects(0, PG)["object"].meta.version, version);
        assert_eq!(cluster.get("object"), Some(text(300)));
        cluster.act(PG, PgAction::Repair).unwrap();
        cluster.run_for(A_WHILE);
        cluster.wait_clean();
    });
}
