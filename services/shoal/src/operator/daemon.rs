//! `shoal daemon`: questions for one OSD.

use anyhow::{Context, Result, bail};
use clap::{Args, ValueEnum};
use shoal_map::OsdId;
use shoal_protocol::api::{InventoryLine, Reservation, ReserverDump};

use crate::cli::examples;
use crate::output::{self, Format, bytes, for_stdout, seconds, section, table};
use crate::parse;
use shoal_admin::Api;

/// Ask one OSD about itself
#[derive(Args)]
#[command(after_help = examples!(
    "shoal daemon osd.3 dump_recovery_reservations",
    "shoal daemon 127.0.0.1:6803 inventory --format json    # needs no monitor",
))]
pub(crate) struct Daemon {
    /// Such as osd.3, or its HOST:PORT
    #[arg(value_parser = target)]
    osd: Target,
    /// What to ask
    question: Question,
}

#[derive(Clone)]
enum Target {
    Id(OsdId),
    Address(String),
}

#[derive(Clone, Copy, ValueEnum)]
#[value(rename_all = "snake_case")]
enum Question {
    /// The PGs that hold or wait for its recovery slots
    DumpRecoveryReservations,
    /// Every object on its disk, read afresh; in JSON, one to a line
    Inventory,
}

impl Daemon {
    pub(super) async fn run(self, api: &Api, format: Format) -> Result<()> {
        let address = match self.osd {
            Target::Id(id) => address_of(api, id).await?,
            Target::Address(address) => address,
        };
        match self.question {
            Question::DumpRecoveryReservations => {
                format.show(&api.reservations(&address).await?, |dump| {
                    let local = section("Local reserver", &reserver(&dump.local_reservations));
                    let remote = section("Remote reserver", &reserver(&dump.remote_reservations));
                    format!("{local}\n\n{remote}")
                })
            }
            Question::Inventory => {
                api.inventory(&address, |line| {
                    let line = match format {
                        Format::Text => inventory_row(&line),
                        Format::Json => serde_json::to_string(&line)?,
                    };
                    output::write((line + "\n").as_bytes())
                })
                .await
            }
        }
    }
}

fn target(text: &str) -> Result<Target, String> {
    if text.contains(':') {
        return parse::osd_address(text).map(Target::Address);
    }
    text.parse().map(Target::Id).map_err(|error| error.to_string())
}

async fn address_of(api: &Api, id: OsdId) -> Result<String> {
    let osd = api.osdmap(None).await?.osds.into_iter().find(|osd| osd.id == id);
    let osd = osd.with_context(|| format!("there is no {id}; `shoal osd tree` lists the OSDs"))?;
    // Its last address may be another OSD's by now.
    if !osd.up {
        bail!("{id} is down; if it is running, name it by its address, last {}", osd.address);
    }
    Ok(osd.address)
}

fn reserver(dump: &ReserverDump) -> String {
    let row = |item: &Reservation, place: &str| {
        let kind = item.kind.name().to_owned();
        [item.item.clone(), kind, item.prio.to_string(), place.to_owned(), seconds(item.seconds)]
    };
    let queued = dump.queues.iter().flat_map(|queue| &queue.items).map(|item| row(item, "queued"));
    let rows: Vec<_> =
        dump.in_progress.iter().map(|item| row(item, "granted")).chain(queued).collect();
    let (taken, slots, floor) = (dump.in_progress.len(), dump.max_allowed, dump.min_priority);
    let summary = format!("{taken} of {slots} slots taken, for priority {floor} and above");
    if rows.is_empty() {
        return summary;
    }
    format!("{summary}\n{}", table(["PG", "KIND", "PRIORITY", "STATE", "FOR"], rows))
}

fn inventory_row(line: &InventoryLine) -> String {
    let InventoryLine { pool, pgid, version, .. } = line;
    let damage = || format!("DAMAGED: {}", output::escape(line.error.as_deref().unwrap_or("")));
    let digest = line.sha256.clone().unwrap_or_else(damage);
    let (size, name) = (bytes(line.size), for_stdout(&line.name));
    format!("{digest}  {pool}  {pgid:<6}  {version:>10}  {size:>10}  {name}")
}
