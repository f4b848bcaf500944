//! From the monitors to the core.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;

use anyhow::ensure;
use shoal_map::ClusterId;
use shoal_net::{Dialer, LinkEvent, MonitorLink};
use shoal_osd_core::Event;

use crate::inbox::Input;
use crate::shared::Shared;

/// Waits for a monitor of the folder's cluster. Even to open the store changes its files, and a
/// folder of another cluster must be refused untouched.
pub(crate) async fn confirm_cluster(
    dialer: &Dialer,
    listed: &[String],
    cluster: ClusterId,
) -> anyhow::Result<()> {
    let (mut link, mut foreign) =
        (MonitorLink::new(dialer.clone(), listed.to_vec(), Some(cluster)), BTreeSet::new());
    loop {
        match link.recv().await {
            LinkEvent::Connected(monitor) if monitor.cluster.is_some() => return Ok(()),
            LinkEvent::Connected(_) | LinkEvent::Message(_) => {}
            LinkEvent::Denied(reason) => report_denial(&reason),
            LinkEvent::WrongCluster { address, reason } => {
                foreign.insert(address.clone());
                let count = listed.iter().filter(|&listed| foreign.contains(listed)).count();
                ensure!(
                    count <= listed.len() / 2,
                    "this data folder belongs to another cluster than most of --monitors, such as \
                     the monitor at {address}: {reason}"
                );
            }
        }
    }
}

pub(crate) async fn relay(mut link: MonitorLink, shared: Arc<Shared>) {
    let Err(error) = pass_on(&mut link, &shared).await;
    shared.inbox.finished(Input::Failed(error));
}

async fn pass_on(link: &mut MonitorLink, shared: &Arc<Shared>) -> anyhow::Result<Infallible> {
    let mut is_trusted = false;
    loop {
        let event = match link.recv().await {
            LinkEvent::Connected(monitor) => {
                // A monitor that has no cluster yet might later prove to be of another one.
                is_trusted = monitor.cluster.is_some();
                let Some(cluster) = monitor.cluster else { continue };
                shared.join_cluster(cluster).await?;
                Event::MonitorConnected
            }
            LinkEvent::Message(message) if is_trusted => Event::Monitor(message),
            LinkEvent::Message(_) => continue,
            LinkEvent::Denied(reason) => {
                report_denial(&reason);
                continue;
            }
            LinkEvent::WrongCluster { address, reason } => {
                tracing::warn!(monitor = address, "cannot use a monitor: {reason}");
                continue;
            }
        };
        shared.inbox.urgent(Input::Event(event)).await;
    }
}

/// No reason to stop: the monitors may be about to get the same secret.
fn report_denial(reason: &str) {
    tracing::error!("this OSD cannot join, and keeps trying: access is denied by {reason}");
}
