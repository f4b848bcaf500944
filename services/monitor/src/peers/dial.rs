//! Makes the connections, and makes them again when they fail.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use shoal_map::ClusterId;
use shoal_net::{ConnectError, Dialer, Hello, Identity, Lane, Receiver, Sender};
use tokio::time::{sleep, timeout};

use super::{Call, Envelope, Link, Peers, Response, Survey};
use crate::monitor::lock;

const FIRST_PAUSE: Duration = Duration::from_millis(10);
/// Well within the time that a blank monitor waits for a call before it founds a cluster.
const LONGEST_PAUSE: Duration = Duration::from_millis(150);
/// A connection that is quiet for this long is probed, and given up after as long again.
const QUIET_LIMIT: Duration = Duration::from_secs(3);
/// How often an address is tried afresh, while it may have led to the wrong monitor.
const REDIAL_PAUSE: Duration = Duration::from_secs(3);

type Connection = (Identity, Sender<Envelope>, Receiver<(u64, Response)>);

/// Never ends.
pub(crate) async fn keep_connected(peers: Arc<Peers>) -> anyhow::Result<()> {
    let (mut wanted, mut keepers) = (peers.wanted.subscribe(), FuturesUnordered::new());
    loop {
        let addresses = wanted.borrow_and_update().clone();
        for address in addresses {
            if !peers.links.borrow().contains_key(&address) {
                peers.set_link(&address, Err("not yet connected".to_owned()));
                keepers.push(peers.keep_while_wanted(address));
            }
        }
        tokio::select! {
            changed = wanted.changed() => changed?,
            Some(()) = keepers.next() => {}
        }
    }
}

/// For a caller that is not a running monitor. It fails if a monitor that may be of `cluster`
/// refuses the credentials.
pub(crate) async fn survey_once(
    dialer: &Dialer,
    address: &str,
    cluster: ClusterId,
) -> Result<Option<Survey>, String> {
    let hello = Hello { lane: Lane::Raft, cluster: Some(cluster), target: None };
    let trying = timeout(QUIET_LIMIT, dialer.connect::<(), ()>(address, hello));
    if let Ok(Err(ConnectError::Denied(reason))) = trying.await {
        return Err(reason);
    }
    let asking = async {
        let (found, sender, mut receiver) = dial(dialer, address, Some(cluster)).await.1.ok()?;
        let (target, call) = (found.uuid, Call::Survey { address: String::new() });
        sender.send(&Envelope { number: 0, target, caller: 0, cluster: None, group: None, call });
        match receiver.recv().await {
            Ok((_, Response::Survey(survey))) => Some(*survey),
            _ => None,
        }
    };
    Ok(timeout(QUIET_LIMIT, asking).await.ok().flatten())
}

impl Peers {
    async fn keep_while_wanted(&self, address: String) {
        let mut wanted = self.wanted.subscribe();
        tokio::select! {
            () = self.keep(&address) => {}
            _ = wanted.wait_for(|wanted| !wanted.contains(&address)) => {}
        }
        self.links.send_modify(|links| {
            if let Some(Ok(link)) = links.remove(&address) {
                link.sender.close();
            }
        });
    }

    async fn keep(&self, address: &String) {
        let (mut pause, mut was_denied) = (FIRST_PAUSE, false);
        loop {
            let (offered, connection) = dial(&self.dialer, address, self.cluster()).await;
            match offered.filter(|_| self.seats.all.contains(address)) {
                Some(cluster) => lock(&self.offered).insert(address.clone(), cluster),
                None => lock(&self.offered).remove(address),
            };
            if let (Err(error @ ConnectError::Denied(_)), false) = (&connection, was_denied) {
                tracing::warn!(monitor = address, %error, "cannot use a monitor");
            }
            was_denied = matches!(connection, Err(ConnectError::Denied(_)));
            let reason = match connection {
                Ok((identity, sender, receiver)) => {
                    let link = Arc::new(Link { identity, sender, waiting: Mutex::default() });
                    self.set_link(address, Ok(link.clone()));
                    let reason = tokio::select! {
                        reason = self.read(&link, receiver, &mut pause) => reason,
                        () = self.outdated(address, &link) => "another monitor is there now".into(),
                    };
                    link.sender.close();
                    tracing::info!(monitor = address, reason, "lost the connection to a monitor");
                    reason
                }
                Err(error) => error.to_string(),
            };
            self.set_link(address, Err(reason));
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// Ends once the address leads to another monitor, as when a stale name has been corrected.
    /// The link stays until then, since a sound member may be known by more than one name.
    async fn outdated(&self, address: &String, link: &Link) {
        loop {
            sleep(REDIAL_PAUSE).await;
            let is_right = self.survey_on(link).await.is_ok_and(|it| {
                let is_kin = it.lineage.is_some_and(|it| Some(it.cluster) == self.cluster());
                is_kin && it.address == *address
            });
            if !is_right
                && let (_, Ok((found, sender, _))) =
                    dial(&self.dialer, address, self.cluster()).await
            {
                sender.close();
                if found.uuid != link.identity.uuid {
                    return;
                }
            }
        }
    }

    /// The same failure once more is no news.
    fn set_link(&self, address: &str, link: Result<Arc<Link>, String>) {
        self.links.send_if_modified(|links| {
            let before = links.insert(address.to_owned(), link.clone());
            !matches!((before, link), (Some(Err(before)), Err(now)) if before == now)
        });
    }

    /// Hands out responses until the connection fails, and says why it did.
    async fn read(
        &self,
        link: &Link,
        mut receiver: Receiver<(u64, Response)>,
        pause: &mut Duration,
    ) -> String {
        let mut probed = false;
        loop {
            match timeout(QUIET_LIMIT, receiver.recv()).await {
                Ok(Ok((number, response))) => {
                    (probed, *pause) = (false, FIRST_PAUSE);
                    if let Some(caller) = lock(&link.waiting).remove(&number) {
                        let _ = caller.send(response);
                    }
                }
                Ok(Err(error)) => return error.to_string(),
                Err(_) if probed => return "it has gone silent".to_owned(),
                Err(_) => {
                    probed = true;
                    link.sender.send(&self.envelope(link, self.survey_call()));
                }
            }
        }
    }
}

/// Any monitor may be at an address, so the first call names none. Only one that has no cluster
/// yet takes that, and any other says what it is. Also gives the cluster that it named.
async fn dial(
    dialer: &Dialer,
    address: &str,
    cluster: Option<ClusterId>,
) -> (Option<ClusterId>, Result<Connection, ConnectError>) {
    let mut hello = Hello { lane: Lane::Raft, cluster: None, target: None };
    let result = dialer.connect(address, hello).await;
    let Err(ConnectError::Unnamed(found)) = result else { return (None, result) };
    // A member that has yet to learn its cluster must still reach the others.
    (hello.cluster, hello.target) = (cluster.or(found.cluster), Some(found.uuid));
    (found.cluster, dialer.connect(address, hello).await)
}
