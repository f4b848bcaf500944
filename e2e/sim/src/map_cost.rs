//! Times the real monitor and OSD cores as they take each kind of change to a very large map.
//!
//! The map is built directly, because it has more PGs than the monitors allow.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::io;
use std::process::{self, ExitCode};
use std::sync::Arc;
use std::time::Instant;

use shoal_map::{
    Change, ClusterId, DownReason, Epoch, Increment, Location, MapHistory, OsdId, OsdMap, Pool,
    PoolId, Time,
};
use shoal_monitor_core::{Cluster, ClusterState, Command, Leader, OperatorRequest, Request};
use shoal_osd_core::{Event, Osd, OsdConfig};
use shoal_protocol::api::MonitorCounts;
use shoal_protocol::monitor::{Boot, FromMonitor, Incarnation, OsdRequest, ToMonitor};
use shoal_protocol::pg::{PgState, Usage};
use shoal_protocol::report::{PgReport, Report, Wait};
use uuid::Uuid;

const OSDS: u32 = 10_000;
const OSDS_PER_HOST: u32 = 20;
const ZONES: u32 = 5;
const POOLS: u32 = 4;
const CAPACITY_BYTES: u64 = 4 << 40;
/// The OSD that is measured. No change takes it down.
const WATCHED: OsdId = OsdId(OSDS - 1);

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Daemon {
    Monitor,
    Osd,
    Both,
}

pub(crate) fn measure(daemon: Daemon) -> io::Result<ExitCode> {
    match daemon {
        Daemon::Monitor => measure_monitor(),
        Daemon::Osd => measure_osd(),
        // A process each, so that memory is counted apart.
        Daemon::Both => {
            for daemon in ["monitor", "osd"] {
                let mut child = process::Command::new(std::env::current_exe()?);
                if !child.args(["--map-cost", daemon]).status()?.success() {
                    return Ok(ExitCode::FAILURE);
                }
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn measure_monitor() {
    let mut state = ClusterState::from(first_map("a monitor"));
    let mut leader = Leader::new(Time::ZERO, formed(&state));
    let reports = timed("start: place every PG", || reports(formed(&state).map()));
    timed("take a report from every OSD", || {
        for report in reports {
            leader.handle_message(Time::ZERO, formed(&state), (), report);
        }
    });
    timed("poll with nothing to do", || leader.poll(Time::ZERO, 0, formed(&state)));
    timed("status", || leader.insight(formed(&state)).status(MonitorCounts::default()));
    for (name, changes) in steps(formed(&state).map()) {
        let map = formed(&state).map();
        let requests = changes.iter().filter_map(|change| request_for(change, map)).collect();
        let outcome = timed(name, || {
            // As in the daemon, readers keep the old state meanwhile.
            let mut next = state.clone();
            let outcome = next.apply(&Command::Change { unix_time_ms: 0, requests });
            state = next;
            leader.poll(Time::ZERO, 0, formed(&state));
            outcome
        });
        let made = outcome.increment.expect("the step changes the map");
        assert!(made.changes.starts_with(&changes), "{name} made {made:?}");
    }
}

fn measure_osd() {
    let mut history = MapHistory::new(first_map("an OSD"));
    let Boot { uuid, id, nonce, address, location, seat, capacity_bytes, .. } = boot(WATCHED, 0);
    let config = OsdConfig { uuid, id, nonce, address, location, seat, capacity_bytes, unix_ms: 1 };
    let mut osd = Osd::new(Time::ZERO, config, Vec::new());
    let mut deliver = |name, history: &MapHistory| {
        let update = history.update_since(osd.map().map_or(Epoch::ZERO, |map| map.epoch()));
        timed(name, || {
            osd.handle(Time::ZERO, Event::Monitor(FromMonitor::Maps(update)));
            osd.poll(Time::ZERO)
        });
        assert!(osd.is_up() && osd.map().unwrap().epoch() == history.latest().epoch());
    };
    deliver("start: place every PG", &history);
    // The old one shares its first map with the OSD, and would keep that placement in memory.
    history = MapHistory::new(OsdMap::clone(history.latest()));
    for (name, changes) in steps(history.latest()) {
        let epoch = history.latest().epoch().next();
        history.push(Arc::new(Increment { epoch, unix_time_ms: 0, changes }));
        deliver(name, &history);
    }
}

fn first_map(daemon: &str) -> OsdMap {
    let mut map = OsdMap::new(ClusterId::default());
    let epoch = map.epoch().next();
    let pool = |id| {
        let (id, name, pg_num) = (PoolId(id), format!("pool-{id}"), Pool::MAX_PG_NUM);
        Pool { pg_num, ..Pool::new(id, &name, epoch) }
    };
    let osds = (0..OSDS).map(OsdId).flat_map(|osd| [booted(osd, 0), Change::In { osd }]);
    let changes = osds.chain((1..=POOLS).map(pool).map(Change::SetPool)).collect();
    map.apply(&Increment { epoch, unix_time_ms: 0, changes });
    let title = format!("{daemon}, {} OSDs, {} PGs", map.osds().count(), map.pgs().count());
    println!("\n{title:<36} {:>10} {:>12} {:>9}", "ms", "resident MiB", "peak MiB");
    map
}

/// One epoch each.
fn steps(map: &OsdMap) -> Vec<(&'static str, Vec<Change>)> {
    let pg = map.pgs().next().expect("there are pools");
    let osds = map.placed(pg).iter().rev().copied().collect();
    let (one, host) = (OsdId(0), || (OSDS_PER_HOST..2 * OSDS_PER_HOST).map(OsdId));
    let down = |osd| Change::Down { osd, reason: DownReason::Stopped };
    let out = |osd| Change::Out { osd, automatic: false };
    vec![
        ("up_thru", vec![Change::UpThru { osd: one, epoch: map.epoch() }]),
        ("pg_temp", vec![Change::PgTemp { pg, osds }]),
        ("an OSD goes down", vec![down(one)]),
        ("it boots", vec![booted(one, 1)]),
        ("it is marked out", vec![out(one)]),
        ("it is marked in", vec![Change::In { osd: one }]),
        ("a host of 20 goes down", host().map(down).collect()),
        ("it is marked out", host().map(out).collect()),
        ("it is marked in", host().map(|osd| Change::In { osd }).collect()),
    ]
}

fn request_for(change: &Change, map: &OsdMap) -> Option<Request> {
    let running = |osd| Some(Incarnation { osd, up_from: map.running_since(osd)? });
    Some(match change.clone() {
        Change::UpThru { osd, epoch } => Request::UpThru { from: running(osd)?, epoch },
        Change::PgTemp { pg, osds } => {
            Request::PgTemp { from: running(map.primary(pg)?)?, epoch: map.epoch(), pg, osds }
        }
        Change::Down { osd, reason } => Request::Down { target: running(osd)?, reason },
        Change::Boot { osd, nonce, .. } => {
            Request::Boot(Boot { seen: map.epoch(), ..boot(osd, nonce) })
        }
        Change::Out { osd, .. } => Request::Operator(OperatorRequest::Out(osd)),
        Change::In { osd } => Request::Operator(OperatorRequest::In(osd)),
        _ => return None,
    })
}

fn boot(osd: OsdId, nonce: u64) -> Boot {
    let host = osd.0 / OSDS_PER_HOST;
    Boot {
        uuid: Uuid::from_u128(osd.0.into()),
        id: Some(osd),
        nonce,
        seen: Epoch::ZERO,
        highest_pool: None,
        address: format!("osd-{}:6800", osd.0),
        location: Location { zone: format!("zone-{}", host % ZONES), host: format!("host-{host}") },
        seat: format!("seat-{}", osd.0),
        capacity_bytes: CAPACITY_BYTES,
    }
}

fn booted(osd: OsdId, nonce: u64) -> Change {
    let Boot { uuid, address, location, seat, .. } = boot(osd, nonce);
    Change::Boot { osd, uuid, nonce, address, location, seat, weight: CAPACITY_BYTES >> 20 }
}

/// Each primary says that its PGs are clean.
fn reports(map: &OsdMap) -> Vec<ToMonitor> {
    let epoch = map.epoch();
    let mut by_primary: BTreeMap<OsdId, Vec<PgReport>> = BTreeMap::new();
    for pg in map.pgs() {
        by_primary.entry(map.primary(pg).expect("every OSD is up")).or_default().push(PgReport {
            usage: Some(Usage::default()),
            wait: Wait::Nothing,
            last_epoch_clean: epoch,
            ..PgReport::new(pg, PgState::ACTIVE | PgState::CLEAN)
        });
    }
    let message = |(osd, pgs)| {
        let capacity_bytes = CAPACITY_BYTES;
        let report = Report { sequence: 1, epoch, capacity_bytes, pgs, ..Report::default() };
        let from = Incarnation { osd, up_from: epoch };
        ToMonitor::Osd { from, request: OsdRequest::Report(report) }
    };
    by_primary.into_iter().map(message).collect()
}

fn formed(state: &ClusterState) -> &Cluster {
    state.cluster().expect("it was made from a map")
}

fn timed<R>(name: &str, work: impl FnOnce() -> R) -> R {
    let started = Instant::now();
    let result = black_box(work());
    let ms = started.elapsed().as_secs_f64() * 1e3;
    println!("{name:<36} {ms:>10.1} {:>12} {:>9}", memory_mib("VmRSS:"), memory_mib("VmHWM:"));
    result
}

/// A dash where the system is not Linux.
fn memory_mib(field: &str) -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let value = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next());
    let kib = value.and_then(|text| text.parse::<u64>().ok());
    kib.map_or_else(|| "-".to_owned(), |kib| (kib >> 10).to_string())
}
