//! From the monitors to the core.

use std::sync::Arc;

use anyhow::bail;
use shoal_net::{LinkEvent, MonitorLink};
use shoal_osd_core::Event;

use crate::inbox::Input;
use crate::shared::Shared;

pub(crate) async fn relay(mut link: MonitorLink, shared: Arc<Shared>) {
    let Err(error) = pass_on(&mut link, &shared).await;
    shared.inbox.finished(Input::Failed(error));
}

async fn pass_on(
    link: &mut MonitorLink,
    shared: &Arc<Shared>,
) -> anyhow::Result<std::convert::Infallible> {
    let (mut has_reached_cluster, mut is_trusted) = (false, false);
    loop {
        let event = match link.recv().await {
            LinkEvent::Connected(monitor) => {
                // A monitor that has no cluster yet might later prove to be of another one.
                is_trusted = monitor.cluster.is_some();
                let Some(cluster) = monitor.cluster else { continue };
                shared.join_cluster(cluster).await?;
                has_reached_cluster = true;
                Event::MonitorConnected
            }
            LinkEvent::Message(message) if is_trusted => Event::Monitor(message),
            LinkEvent::Message(_) => continue,
            // The folder has been shown to be right, so it is the address that has changed hands.
            LinkEvent::WrongCluster { address, reason } if has_reached_cluster => {
                tracing::warn!(monitor = address, "cannot use a monitor: {reason}");
                continue;
            }
            LinkEvent::WrongCluster { address, reason } => bail!(
                "this data folder belongs to another cluster than the monitor at {address}: {reason}"
            ),
        };
        shared.inbox.urgent(Input::Event(event)).await;
    }
}
