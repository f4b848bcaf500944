//! `shoal osd tree`, `shoal osd out` and the like.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use shoal_map::{Flag, OsdId, PgId};
use shoal_protocol::api::{
    Located, OsdMapView, OsdUsage, OsdView, PgSummary, PoolView, Safety, Upmap,
};

use super::{pool, show_applied, usage};
use crate::cli::examples;
use crate::output::{Format, bytes, columns, fields, list, osd_set, section, table};
use crate::parse;
use shoal_admin::{Api, Method, pg_of};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Show the OSDs by zone and host
    #[command(after_help = examples!("shoal osd tree"))]
    Tree,
    /// Show how full each OSD is, and how many PGs it has
    #[command(after_help = examples!("shoal osd df"))]
    Df,
    /// Show the osdmap
    #[command(after_help = examples!("shoal osd dump", "shoal osd dump 12 --format json"))]
    Dump {
        /// A past epoch [default: the latest]
        epoch: Option<u64>,
    },
    /// Show the PG and the OSDs that an object's name maps to
    #[command(after_help = examples!("shoal osd map data photos/cat.jpg"))]
    Map {
        /// The pool
        #[arg(value_parser = parse::pool_name)]
        pool: String,
        /// The object, which need not exist
        #[arg(value_parser = parse::object_name)]
        name: String,
    },
    /// Mark an OSD down; if it is running, it boots again
    #[command(after_help = examples!("shoal osd down 3"))]
    Down {
        /// Such as 3 or osd.3
        osd: OsdId,
    },
    /// Move an OSD's data to the others
    #[command(after_help = examples!("shoal osd out 3"))]
    Out {
        /// Such as 3 or osd.3
        osd: OsdId,
    },
    /// Give an OSD its share of the data again
    #[command(after_help = examples!("shoal osd in 3"))]
    In {
        /// Such as 3 or osd.3
        osd: OsdId,
    },
    /// Change an OSD's share of the data
    #[command(after_help = examples!("shoal osd reweight 3 0.8"))]
    Reweight {
        /// Such as 3 or osd.3
        osd: OsdId,
        /// From 0 for none to 1 for the full share of its capacity
        #[arg(value_parser = parse::weight, allow_negative_numbers = true)]
        weight: f64,
    },
    /// Stop waiting for a dead OSD, and give up the writes that only it holds
    #[command(after_help = examples!(
        "shoal osd lost 3    # says what may be lost",
        "shoal osd lost 3 --confirm",
    ))]
    Lost {
        /// Such as 3 or osd.3
        osd: OsdId,
        /// Really give them up
        #[arg(long)]
        confirm: bool,
    },
    /// Remove a stopped OSD from the cluster for good
    #[command(after_help = examples!(
        "shoal osd purge 3    # once it is out and every PG is clean; else says what may be lost",
        "shoal osd purge 3 --confirm",
    ))]
    Purge {
        /// Such as 3 or osd.3
        osd: OsdId,
        /// Even if data may be lost
        #[arg(long)]
        confirm: bool,
    },
    /// Fail unless every PG can serve while these OSDs are stopped together
    #[command(after_help = examples!("shoal osd ok-to-stop 3", "shoal osd ok-to-stop 0 1"))]
    OkToStop {
        /// Such as 3 or osd.3
        #[arg(required = true)]
        osds: Vec<OsdId>,
    },
    /// Fail unless these OSDs are out, and every PG is clean without them
    #[command(after_help = examples!("shoal osd safe-to-destroy 3"))]
    SafeToDestroy {
        /// Such as 3 or osd.3
        #[arg(required = true)]
        osds: Vec<OsdId>,
    },
    /// Place a PG on the given OSDs
    #[command(after_help = examples!("shoal osd pg-upmap 1.2a 0 3 5"))]
    PgUpmap {
        /// Such as 1.2a
        pg: PgId,
        /// As many as the pool's size, the primary first
        #[arg(required = true)]
        osds: Vec<OsdId>,
    },
    /// Give a PG back to automatic placement
    #[command(after_help = examples!("shoal osd rm-pg-upmap 1.2a"))]
    RmPgUpmap {
        /// Such as 1.2a
        pg: PgId,
    },
    /// Set a cluster flag
    #[command(after_help = examples!("shoal osd set noout    # before a planned restart"))]
    Set {
        #[arg(help = list(Flag::ALL))]
        flag: Flag,
    },
    /// Clear a cluster flag
    #[command(after_help = examples!("shoal osd unset noout"))]
    Unset {
        #[arg(help = list(Flag::ALL))]
        flag: Flag,
    },
}

impl Command {
    pub(crate) async fn run(self, api: &Api, format: Format) -> Result<()> {
        let act = |osd: OsdId, action: &str, state: &str| {
            (Method::POST, format!("/v1/osds/{}/{action}", osd.0), format!("{osd} is {state}"))
        };
        let mark = |osd, state| act(osd, state, state);
        let set = |method, flag, state| {
            (method, format!("/v1/flags/{flag}"), format!("{flag} is {state}"))
        };
        let (method, path, change) = match self {
            Self::Tree => return format.show(&api.osdmap(None).await?.osds, |osds| tree(osds)),
            Self::Df => {
                let osds: Vec<OsdUsage> = api.get("/v1/osds").await?;
                return format.show(&osds, |osds| usage::describe(osds));
            }
            Self::Dump { epoch } => {
                return format.show(&api.osdmap(epoch.map(shoal_map::Epoch)).await?, dump);
            }
            Self::Map { pool, name } => return locate(api, format, &pool, &name).await,
            Self::OkToStop { osds } => return require(api, format, "ok-to-stop", &osds).await,
            Self::SafeToDestroy { osds } => {
                return require(api, format, "safe-to-destroy", &osds).await;
            }
            Self::Down { osd } => mark(osd, "down"),
            Self::Out { osd } => mark(osd, "out"),
            Self::In { osd } => mark(osd, "in"),
            Self::Reweight { osd, weight } => {
                act(osd, &format!("reweight?weight={weight}"), &format!("reweighted to {weight}"))
            }
            // Unconfirmed, the monitors' refusal is the preview.
            Self::Lost { osd, confirm } => act(osd, &format!("lost?confirm={confirm}"), "lost"),
            Self::Purge { osd, confirm } => act(osd, &format!("purge?confirm={confirm}"), "purged"),
            Self::PgUpmap { pg, osds } => {
                let change = format!(
                    "PG {pg} belongs on {} while all are in",
                    osd_set(&osds.iter().copied().collect())
                );
                let applied = api.put(&format!("/v1/pgs/{pg}/upmap"), Upmap { osds }).await?;
                return show_applied(format, &applied, &change);
            }
            Self::RmPgUpmap { pg } => {
                (Method::DELETE, format!("/v1/pgs/{pg}/upmap"), format!("PG {pg} has no upmap"))
            }
            Self::Set { flag } => set(Method::PUT, flag, "set"),
            Self::Unset { flag } => set(Method::DELETE, flag, "unset"),
        };
        show_applied(format, &api.apply(method, &path).await?, &change)
    }
}

pub(super) fn up_and_in(is_up: bool, is_in: bool) -> String {
    format!("{}, {}", if is_up { "up" } else { "down" }, if is_in { "in" } else { "out" })
}

fn tree(osds: &[OsdView]) -> String {
    let mut zones: BTreeMap<&str, BTreeMap<&str, Vec<&OsdView>>> = BTreeMap::new();
    for osd in osds {
        zones.entry(&osd.zone).or_default().entry(&osd.host).or_default().push(osd);
    }
    let domain = |name: String, mebibytes: u64| {
        let mut row: [String; 6] = Default::default();
        (row[0], row[1]) = (name, capacity(mebibytes));
        row
    };
    let mut rows = Vec::new();
    for (zone, hosts) in zones {
        rows.push(domain(
            format!("zone {zone}"),
            hosts.values().flatten().map(|osd| osd.weight).sum(),
        ));
        for (host, osds) in hosts {
            rows.push(domain(format!("  host {host}"), osds.iter().map(|osd| osd.weight).sum()));
            rows.extend(osds.into_iter().map(|osd| {
                [
                    format!("    {}", osd.id),
                    capacity(osd.weight),
                    osd.reweight.to_string(),
                    state(osd),
                    osd.address.clone(),
                    osd.seat.clone(),
                ]
            }));
        }
    }
    table(["NAME", "CAPACITY", "REWEIGHT", "STATE", "ADDRESS", "SEAT"], rows)
}

fn dump(map: &OsdMapView) -> String {
    let summary = fields([
        ("cluster", map.cluster.to_string()),
        ("epoch", map.epoch.to_string()),
        ("flags", list(&map.flags)),
    ]);
    let osds = map.osds.iter().map(|osd| {
        let [up_from, up_thru, down_at] =
            [osd.up_from, osd.up_thru, osd.down_at].map(|epoch| epoch.to_string());
        [
            osd.id.to_string(),
            state(osd),
            up_from,
            up_thru,
            down_at,
            osd.address.clone(),
            osd.uuid.to_string(),
        ]
    });
    let header = ["OSD", "STATE", "UP_FROM", "UP_THRU", "DOWN_AT", "ADDRESS", "UUID"];
    let mut sections = vec![
        section("Map", &summary),
        section("Pools", &pool::describe(&map.pools)),
        section("OSDs", &table(header, osds)),
    ];
    for (title, entries) in [("pg_temp", &map.pg_temp), ("pg_upmap", &map.pg_upmap)] {
        if !entries.is_empty() {
            let rows = entries.iter().map(|entry| [entry.pgid.clone(), osd_set(&entry.osds)]);
            sections.push(section(title, &columns(rows)));
        }
    }
    sections.join("\n\n")
}

async fn locate(api: &Api, format: Format, pool: &str, name: &str) -> Result<()> {
    let pool: PoolView = api.get(&format!("/v1/pools/{pool}")).await?;
    let pgid = pg_of(&pool, name).to_string();
    let pgs: Vec<PgSummary> = api.get("/v1/pgs").await?;
    let pg =
        pgs.into_iter().find(|pg| pg.pgid == pgid).context("the pool has just been deleted")?;
    format.show(&Located { pgid, up: pg.up, acting: pg.acting }, |at| {
        fields([("PG", at.pgid.clone()), ("up", osd_set(&at.up)), ("acting", osd_set(&at.acting))])
    })
}

async fn require(api: &Api, format: Format, question: &str, osds: &[OsdId]) -> Result<()> {
    let ids: Vec<String> = osds.iter().map(|osd| osd.0.to_string()).collect();
    let safety: Safety = api.get(&format!("/v1/{question}?osds={}", ids.join(","))).await?;
    format.show(&safety, |it| format!("{}: {}.", if it.safe { "Yes" } else { "No" }, it.reason))?;
    ensure!(
        safety.safe,
        "it is not {}; wait, or see `shoal health detail`",
        question.replace('-', " ")
    );
    Ok(())
}

fn state(osd: &OsdView) -> String {
    up_and_in(osd.up, osd.r#in) + if osd.lost { ", lost" } else { "" }
}

fn capacity(mebibytes: u64) -> String {
    bytes(mebibytes.saturating_mul(1 << 20))
}
