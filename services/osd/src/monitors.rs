//! From the monitors to the core.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::ensure;
use shoal_net::{LinkEvent, MonitorLink};
use shoal_osd_core::Event;

use crate::inbox::Input;
use crate::shared::Shared;

pub(crate) async fn relay(mut link: MonitorLink, listed: Vec<String>, shared: Arc<Shared>) {
    let Err(error) = pass_on(&mut link, &listed, &shared).await;
    shared.inbox.finished(Input::Failed(error));
}

async fn pass_on(
    link: &mut MonitorLink,
    listed: &[String],
    shared: &Arc<Shared>,
) -> anyhow::Result<std::convert::Infallible> {
    let (mut has_reached_cluster, mut is_trusted) = (false, false);
    let mut foreign = BTreeSet::new();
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
            LinkEvent::WrongCluster { address, reason } => {
                tracing::warn!(monitor = address, "cannot use a monitor: {reason}");
                foreign.insert(address.clone());
                let count = listed.iter().filter(|&listed| foreign.contains(listed)).count();
                // Once the folder has been shown to be right, it is the addresses that are wrong.
                ensure!(
                    has_reached_cluster || count <= listed.len() / 2,
                    "this data folder belongs to another cluster than most of --monitors, such as \
                     the monitor at {address}: {reason}"
                );
                continue;
            }
        };
        shared.inbox.urgent(Input::Event(event)).await;
    }
}
