//! `shoal check`, which is also what `helm test` runs.

use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use clap::Args;
use shoal_admin::Api;
use shoal_protocol::api::{Health, Status};
use tokio::time::{Instant, sleep};

use crate::cli::examples;
use crate::operator::problems;
use crate::output::Format;
use crate::parse;

const OBJECT_BYTES: usize = 256 << 10;
const LOOK_INTERVAL: Duration = Duration::from_millis(250);

/// Write, read back and delete an object, and fail unless the cluster is healthy
#[derive(Args)]
#[command(after_help = examples!("shoal check", "shoal check --pool photos --wait 2m"))]
pub(crate) struct Check {
    /// The pool to write in
    #[arg(long, default_value = "data", value_parser = parse::pool_name)]
    pool: String,
    /// How long to wait for HEALTH_OK
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse::duration)]
    wait: Duration,
}

impl Check {
    pub(crate) async fn run(self, api: &Api, format: Format) -> Result<()> {
        let status = self.wait_for_health(api).await?;
        let pool = api.client().pool(&self.pool);
        let name = format!("shoal-check/{:032x}", fastrand::u128(..));
        let data: Bytes = std::iter::repeat_with(|| fastrand::u8(..)).take(OBJECT_BYTES).collect();
        pool.put(&name, data.clone()).await?;
        let read = pool.get(&name).await;
        pool.delete(&name).await?;
        ensure!(read?.data == data, "{name} was read back with other bytes than were written");
        format.show(&status, |_| format!("HEALTH_OK, and pool {} writes and reads.", self.pool))
    }

    async fn wait_for_health(&self, api: &Api) -> Result<Status> {
        let started = Instant::now();
        loop {
            let healthy = api.get("/v1/status").await.and_then(|status: Status| {
                ensure!(
                    status.health == Health::Ok,
                    "the cluster is not healthy: {}; see `shoal health detail`",
                    problems(&status)
                );
                Ok(status)
            });
            let is_final =
                |error| shoal_admin::status_of(error).is_some_and(|it| it.is_client_error());
            if healthy.as_ref().err().is_none_or(is_final) || started.elapsed() >= self.wait {
                return healthy;
            }
            sleep(LOOK_INTERVAL).await;
        }
    }
}
