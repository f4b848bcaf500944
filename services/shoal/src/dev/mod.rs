//! `shoal dev`: a cluster on this machine that keeps its data between runs.

mod control;
mod layout;

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clap::Args;
use console::style;

use self::control::{Control, Order};
use self::layout::{Layout, LayoutFlags};
use crate::cli::{examples, variable_of};
use crate::local::{LocalCluster, POOL};
use crate::output::{self, columns, say, section, shell_word, warn};
use shoal_admin::{Interrupted, Signals};

const DEFAULT_FOLDER: &str = "shoal-data";
const OSD_CAPACITY: u64 = 10 << 30;
const PG_NUM: u32 = 32;
/// After this the user gets the cluster as it is, since a flag of theirs may be holding it back.
const SERVING_PATIENCE: Duration = Duration::from_secs(30);

/// Run three monitors, some OSDs and an S3 gateway on this machine, until Ctrl-C
#[derive(Args)]
#[command(after_help = examples!(
    "shoal dev",
    "shoal dev --data /tmp/cluster --osds 6 --monitor-port 7789 --osd-port 7800",
    "shoal dev stop osd.2    # from another shell",
))]
pub(crate) struct Dev {
    /// The folder for the daemons' data and logs, which is kept between runs
    #[arg(long, global = true, value_name = "DIR", default_value = DEFAULT_FOLDER)]
    data: PathBuf,
    #[command(flatten)]
    layout: LayoutFlags,
    #[command(subcommand)]
    order: Option<Order>,
}

impl Dev {
    pub(crate) async fn run(self) -> Result<()> {
        if let Some(order) = &self.order {
            return output::write((order.send(&self.data).await? + "\n").as_bytes());
        }
        let mut signals = Signals::catch()?;
        let folder = std::path::absolute(&self.data)?;
        let layout = Layout::load(&folder, &self.layout)?;
        let addresses = layout.addresses()?;
        let gateway = layout.gateway(&addresses)?;
        let _lock = lock(&folder)?;
        let mut cluster =
            LocalCluster::new(&folder, &addresses, OSD_CAPACITY)?.with_gateway(gateway);
        cluster.require_free_ports().context(
            "a port is taken; stop what holds it, or move this cluster with --monitor-port, \
             --osd-port and --gateway-port",
        )?;
        let control = Control::open(&folder)?;
        layout.save(&folder)?;

        let result = signals.guard(self.serve(&mut cluster, &layout, &control)).await;
        cluster.stop().await;
        match result {
            Err(error) if !error.is::<Interrupted>() => return Err(error),
            _ => say(format!("\nStopped. The data stays in {}.", self.data.display())),
        }
        Ok(())
    }

    async fn serve(
        &self,
        cluster: &mut LocalCluster,
        layout: &Layout,
        control: &Control,
    ) -> Result<()> {
        let began = Instant::now();
        cluster.start(PG_NUM).await?;
        match tokio::time::timeout(SERVING_PATIENCE, cluster.serving()).await {
            Ok(serving) => {
                serving?;
                let ready = style("Shoal is ready").green().bold();
                say(format!(
                    "{ready} after {:.1}s, with the pool `{POOL}`.",
                    began.elapsed().as_secs_f64()
                ));
            }
            Err(_) => warn("some OSDs or PGs are not serving yet; see `shoal health detail`"),
        }
        say(self.guide(cluster, layout));

        let mut lines = control::typed_lines();
        loop {
            tokio::select! {
                (name, account) = cluster.death() => {
                    say(format!("{account}\nType `start {name}` to start it again."));
                }
                stream = control.accept() => {
                    control::serve(stream?, cluster).await.into_iter().for_each(say);
                }
                Some(line) = lines.recv() => {
                    if line == "quit" || line == "exit" {
                        return Ok(());
                    }
                    match async { Order::typed(&line)?.obey(cluster).await }.await {
                        Ok(account) => say(account),
                        Err(error) => output::report(&error),
                    }
                }
            }
        }
    }

    fn guide(&self, cluster: &LocalCluster, layout: &Layout) -> String {
        // As the user ran it, since it may not be on their path.
        let program = std::env::args_os().next().unwrap_or_else(|| "shoal".into());
        let shoal = shell_word(&program.to_string_lossy());
        let data = match self.data == Path::new(DEFAULT_FOLDER) {
            true => String::new(),
            false => format!(" --data {}", shell_word(&self.data.to_string_lossy())),
        };
        let (first, last) = (&cluster.osds()[0], &cluster.osds()[cluster.osds().len() - 1].name);
        let export = format!("export SHOAL_MONITORS={}", cluster.api.monitors().join(","));
        let mut commands = Vec::from_iter((!layout.has_default_monitors()).then_some(export));
        commands.extend([
            format!("echo hello | {shoal} put greeting -"),
            format!("curl http://{}/v1/pools/{POOL}/objects/greeting", first.address),
            format!("{shoal} dev kill {last}{data}"),
            format!("{shoal} status"),
            format!("{shoal} get greeting"),
            format!("{shoal} dev start {last}{data}"),
        ]);
        let gateway = cluster.daemons()[cluster.daemons().len() - 1].address;
        let s3 = match std::env::var_os(variable_of("s3-access-key")) {
            Some(_) => "Sign with the key that SHOAL_S3_ACCESS_KEY names.",
            None => "It is open, and takes any key or none.",
        };
        let s3 = format!("aws --endpoint-url http://{gateway} s3 mb s3://photos\n{s3}");
        let orders = [
            (format!("stop {last}"), "stop a daemon cleanly"),
            (format!("kill {last}"), "kill it, as a crash would"),
            (format!("start {last}"), "start it again"),
            ("ls".to_owned(), "list the daemons"),
            ("quit".to_owned(), "stop them all, as Ctrl-C does"),
        ];
        let logs = format!("Logs are in {}.", self.data.join("logs").display());
        let sections = [
            section("Daemons", &format!("{}\n{logs}", control::daemons(cluster))),
            section("Try this in another shell", &commands.join("\n")),
            section("Or use S3", &s3),
            section(
                "Or type here",
                &columns(orders.map(|(order, effect)| [order, effect.to_owned()])),
            ),
        ];
        format!("\n{}\n", sections.join("\n\n"))
    }
}

fn lock(folder: &Path) -> Result<File> {
    let opened = fs::create_dir_all(folder).and_then(|()| File::open(folder));
    let lock =
        opened.with_context(|| format!("cannot use {} as the data folder", folder.display()))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => bail!(
            "another `shoal dev` is running on {}; use that one, or name another folder with \
             --data",
            folder.display()
        ),
        Err(TryLockError::Error(error)) => {
            Err(error).with_context(|| format!("cannot lock {}", folder.display()))
        }
    }
}
