//! Runs a machine under the recorder, and then starts others from what power cuts would have left.

use std::cell::RefCell;
use std::collections::BTreeMap;

use bytes::Bytes;
use fastrand::Rng;
use futures_util::future::join_all;
use serde_json::json;
use sha2::{Digest, Sha256};
use shoal_protocol::api::{Config, OsdMapView, PoolView};

use super::disk::{Disk, Fate, fingerprint};
use super::ledger::{Ledger, Values};
use super::machine::Machine;
use super::trace::{Event, Moment, Trace};
use crate::harness::{Http, POOL, Site, eventually, only_if};
use crate::thrash::{most, setting};

/// An option that does nothing here, and whose value numbers the maps.
const COUNTER: &str = "osd_backfill_scan_max";
/// Above its default.
const FIRST_COUNT: u64 = 2000;
const CLUSTER: &str = "the cluster's id";
/// A start is mostly waiting, so several run at once.
const PLACES: usize = 4;

pub(super) struct Recording {
    pub(super) machine: Machine,
    has_osd: bool,
    ledger: Ledger,
    objects: RefCell<BTreeMap<String, Bytes>>,
    /// When each monitor was seen to be in a term.
    terms: Vec<(Moment, usize, u64)>,
    site: Site,
}

pub(super) enum Write {
    Put(Bytes),
    Append(Bytes),
    Delete,
}

impl Recording {
    /// The OSD has a pool of size 1, so no other copy can hide a loss.
    pub(super) async fn start(monitors: usize, has_osd: bool) -> Self {
        let site = Site::new().await;
        let mut machine = Machine::recording(&site, monitors);
        (0..monitors).for_each(|index| machine.spawn_monitor(index));
        let (ledger, monitor) = (Ledger::default(), machine.monitors[0].clone());
        let map: OsdMapView =
            eventually("a map", async || monitor.try_get("/v1/osdmap").await).await;
        ledger.record(CLUSTER, Some(map.cluster.to_string()), 0, machine.now());
        if has_osd {
            machine.spawn_osd();
            machine.osd.answers("/readyz").await;
            let (request, asked) = (format!("PUT /v1/pools/{POOL}"), machine.now());
            monitor.send(&request, &[], json!({"size": 1, "pg_num": 2}).to_string()).await.ok();
            ledger.record(POOL, Some("a pool".to_owned()), asked, machine.now());
        }
        Self { machine, has_osd, ledger, objects: RefCell::default(), terms: Vec::new(), site }
    }

    /// Whether it was acknowledged.
    pub(super) async fn write(&self, name: &str, write: Write) -> bool {
        let old = self.objects.borrow_mut().remove(name);
        let (method, query, body, new) = match write {
            Write::Delete if old.is_none() => return true,
            Write::Delete => ("DELETE", "", Bytes::new(), None),
            Write::Put(data) => ("PUT", "", data.clone(), Some(data)),
            Write::Append(data) => {
                let whole = [old.unwrap_or_default(), data.clone()].concat();
                ("PUT", "?append=true", data, Some(whole.into()))
            }
        };
        let digest = new.as_ref().map(|data| hex::encode(Sha256::digest(data)));
        self.objects.borrow_mut().extend(new.map(|data| (name.to_owned(), data)));
        let request = format!("{method} /v1/pools/{POOL}/objects/{name}{query}");
        self.ask(&self.machine.osd, &request, body, name, digest).await
    }

    /// Makes a new map, and says whether that was acknowledged.
    pub(super) async fn count(&self, monitor: usize, number: u64) -> bool {
        let (request, number) =
            (format!("PUT /v1/config/{COUNTER}"), (FIRST_COUNT + number).to_string());
        let monitor = &self.machine.monitors[monitor];
        self.ask(monitor, &request, number.clone().into(), COUNTER, Some(number)).await
    }

    /// Once the monitor has a leader, it has stored its vote.
    pub(super) async fn note_term(&mut self, monitor: usize) -> u64 {
        let http = &self.machine.monitors[monitor];
        http.answers("/v1/osdmap").await;
        let term = term_of(http).await.unwrap();
        self.terms.push((self.machine.now(), monitor, term));
        term
    }

    /// Stops the machine, and shows that the recorder missed nothing.
    pub(super) async fn finish(&mut self) -> Trace {
        self.machine.stop_all().await;
        let (trace, replay) = (Trace::read(&self.machine.trace()), self.site.path("replay"));
        Disk::after(&trace.0).write_image(&replay, Fate::Kept);
        assert_eq!(fingerprint(&replay), fingerprint(&self.machine.data()));
        trace
    }

    /// Cuts the power just after each of a sample of the `wanted` events.
    pub(super) async fn survives_cuts(
        &self,
        trace: &Trace,
        count: usize,
        wanted: impl Fn(&Event) -> bool,
    ) {
        let mut rng = Rng::new();
        let count = setting("SHOAL_POWER_CUTS").map_or(count, |count| count as usize);
        let cuts = trace.sample(count, &mut rng, wanted).into_iter().map(|event| {
            (
                event,
                if rng.u8(..4) == 0 { Fate::Dropped } else { Fate::Mixed { seed: rng.u64(..) } },
            )
        });
        let cuts = RefCell::new(Vec::from_iter(cuts));
        println!("{} cuts among {} events", cuts.borrow().len(), trace.0.len());
        let (next, failures) = (|| cuts.borrow_mut().pop(), RefCell::new(Vec::new()));
        let work = async |place| {
            while let Some((last, fate)) = next() {
                let disk = Disk::after(trace.0.iter().take_while(|event| event.end <= last.end));
                if let Err(failure) = self.restart(place, &disk, last.end, fate).await {
                    let (kind, moment) = (last.kind(), last.end);
                    failures.borrow_mut().push(format!("{kind} at {moment}, {fate:?}: {failure}"));
                }
            }
        };
        join_all((1..=PLACES).map(&work)).await;
        assert!(failures.borrow().is_empty(), "after {}", failures.borrow().join("\n\nafter "));
    }

    /// Starts from an image, and checks what it holds.
    pub(super) async fn restart(
        &self,
        place: usize,
        disk: &Disk,
        cut: Moment,
        fate: Fate,
    ) -> Result<(), String> {
        let mut machine = Machine::new(&self.site, place, self.machine.monitors.len());
        disk.write_image(&machine.data(), fate);
        let (monitors, osd) = (machine.monitors.clone(), machine.osd.clone());

        // Alone, it has nobody to learn its term from.
        let first = fastrand::usize(..monitors.len());
        machine.spawn_monitor(first);
        let seen = self.terms.iter().filter(|&&(at, monitor, _)| at <= cut && monitor == first);
        if let Some(seen) = seen.map(|&(.., term)| term).max() {
            let is_recent = |term| only_if(term, |&term| term >= seen).map_err(|_| "a lost vote");
            machine.wait(async || Ok(is_recent(term_of(&monitors[first]).await?)?)).await?;
        }
        (0..monitors.len()).filter(|&it| it != first).for_each(|it| machine.spawn_monitor(it));
        if self.has_osd {
            machine.spawn_osd();
        }
        let mut found = machine.wait(async || held_by(&monitors[first]).await).await?;
        if self.has_osd {
            machine.wait(async || osd.try_text("/readyz").await).await?;
            machine.wait(async || monitors[first].shows_clean().await).await?;
            let copies = osd.inventory().await.into_iter();
            found.extend(copies.map(|copy| (copy.name, copy.sha256.or(copy.error).unwrap())));
        }
        // Monitors that lose power before they have answered may form another cluster.
        if !self.ledger.is_promised(CLUSTER, cut) {
            found.remove(CLUSTER);
        }
        self.ledger.check(cut, &found)?;
        if found.contains_key(POOL) {
            let request = format!("PUT /v1/pools/{POOL}/objects/afterwards");
            let reply = osd.try_send(&request, &[], vec![1; 100_000]).await;
            only_if(reply, |reply| reply.as_ref().is_ok_and(|reply| reply.is_success()))
                .map(drop)
                .map_err(|reply| format!("it takes no new write: {reply:?}"))?;
        }
        Ok(())
    }

    async fn ask(
        &self,
        daemon: &Http,
        request: &str,
        body: Bytes,
        thing: &str,
        value: Option<String>,
    ) -> bool {
        let asked = self.machine.now();
        let is_done = daemon.try_send(request, &[], body).await.is_ok_and(|it| it.is_success());
        let acknowledged = if is_done { self.machine.now() } else { Moment::MAX };
        self.ledger.record(thing, value, asked, acknowledged);
        is_done
    }
}

async fn term_of(monitor: &Http) -> Result<u64, String> {
    Ok(most(&monitor.try_text("/metrics").await?, "shoal_raft_term", ""))
}

async fn held_by(monitor: &Http) -> Result<Values, String> {
    let map: OsdMapView = monitor.try_get("/v1/osdmap").await?;
    let config: Config = monitor.try_get("/v1/config").await?;
    let pools = map.pools.into_iter().map(|PoolView { name, .. }| (name, "a pool".to_owned()));
    let mut values = Values::from_iter(pools);
    values.insert(CLUSTER.to_owned(), map.cluster.to_string());
    let number = config[COUNTER].as_u64().filter(|&number| number >= FIRST_COUNT);
    values.extend(number.map(|number| (COUNTER.to_owned(), number.to_string())));
    Ok(values)
}
