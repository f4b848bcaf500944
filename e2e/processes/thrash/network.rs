//! Proxies in front of the daemons, which hold or refuse the traffic between chosen pairs.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::harness::eventually;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Node {
    Monitor(usize),
    Osd(usize),
    /// The test's own process.
    Clients,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cut {
    /// Bytes in this direction wait, whoever opened the connection, and arrive once it is mended.
    Hold { from: Node, to: Node },
    /// Connections that `from` opens are closed, as by a firewall. Those that `to` opens work.
    Refuse { from: Node, to: Node },
}

#[derive(Clone, Default)]
pub(crate) struct Network {
    cuts: watch::Sender<Vec<Cut>>,
    held: Arc<AtomicU64>,
    refused: Arc<AtomicU64>,
    recording: Arc<Mutex<Option<Vec<u8>>>>,
}

/// Its cuts are mended when it is dropped.
pub(crate) struct Partition {
    network: Network,
    cuts: Vec<Cut>,
}

impl Node {
    pub(super) fn caller_address(self) -> IpAddr {
        match self {
            Self::Monitor(index) => Ipv4Addr::new(127, 0, 1, 1 + index as u8).into(),
            Self::Osd(index) => Ipv4Addr::new(127, 0, 2, 1 + index as u8).into(),
            Self::Clients => Ipv4Addr::LOCALHOST.into(),
        }
    }

    fn calling_from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => match address.octets() {
                [127, 0, 1, number] => Self::Monitor(usize::from(number) - 1),
                [127, 0, 2, number] => Self::Osd(usize::from(number) - 1),
                _ => Self::Clients,
            },
            IpAddr::V6(_) => Self::Clients,
        }
    }
}

/// The harness's name for the daemon.
impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Monitor(index) => write!(f, "mon-{index}"),
            Self::Osd(index) => write!(f, "osd-{index}"),
            Self::Clients => f.write_str("clients"),
        }
    }
}

impl Cut {
    pub(crate) fn both_ways(one: Node, other: Node) -> [Self; 2] {
        [Self::Hold { from: one, to: other }, Self::Hold { from: other, to: one }]
    }
}

impl Network {
    pub(crate) fn partition(&self, cuts: impl IntoIterator<Item = Cut>) -> Partition {
        let cuts = Vec::from_iter(cuts);
        self.cuts.send_modify(|all| all.extend(&cuts));
        Partition { network: self.clone(), cuts }
    }

    pub(crate) fn start_recording(&self) {
        *self.recording.lock().unwrap() = Some(Vec::new());
    }

    /// All that has passed since [`Self::start_recording`], in any direction.
    pub(crate) fn recording(&self) -> String {
        let bytes = self.recording.lock().unwrap().clone().unwrap();
        bytes.into_iter().map(|byte| if byte.is_ascii() { byte as char } else { '?' }).collect()
    }

    /// How often bytes were held, and how many connections were refused.
    pub(super) fn interference(&self) -> (u64, u64) {
        (self.held.load(Ordering::Relaxed), self.refused.load(Ordering::Relaxed))
    }

    /// Connections outlive the handle, so that what a dead daemon had sent can still arrive.
    pub(super) async fn proxy(
        &self,
        node: Node,
        front: SocketAddr,
        back: SocketAddr,
    ) -> AbortOnDropHandle<()> {
        let listener = eventually("a proxy's port", async || TcpListener::bind(front).await).await;
        let network = self.clone();
        AbortOnDropHandle::new(tokio::spawn(async move {
            loop {
                let (stream, caller) = listener.accept().await.unwrap();
                let caller = Node::calling_from(caller.ip());
                tokio::spawn(network.clone().relay(stream, caller, node, back));
            }
        }))
    }

    async fn relay(
        self,
        mut near: TcpStream,
        from: Node,
        to: Node,
        back: SocketAddr,
    ) -> io::Result<()> {
        let carry = async {
            let mut far = TcpStream::connect(back).await?;
            near.set_nodelay(true).and(far.set_nodelay(true))?;
            let ((near_in, near_out), (far_in, far_out)) = (near.split(), far.split());
            tokio::join!(
                self.pump(near_in, far_out, Cut::Hold { from, to }),
                self.pump(far_in, near_out, Cut::Hold { from: to, to: from }),
            );
            Ok(())
        };
        tokio::select! {
            biased;
            () = self.until(Cut::Refuse { from, to }, true) => {
                self.refused.fetch_add(1, Ordering::Relaxed);
                Ok(())
            }
            ended = carry => ended,
        }
    }

    /// The end of the stream waits behind a cut too.
    async fn pump(&self, mut source: ReadHalf<'_>, mut sink: WriteHalf<'_>, cut: Cut) {
        let mut buffer = vec![0; 64 << 10];
        loop {
            let length = source.read(&mut buffer).await.unwrap_or(0);
            if let Some(recording) = &mut *self.recording.lock().unwrap() {
                recording.extend_from_slice(&buffer[..length]);
            }
            if self.cuts.borrow().contains(&cut) {
                self.held.fetch_add(1, Ordering::Relaxed);
                self.until(cut, false).await;
            }
            if length == 0 || sink.write_all(&buffer[..length]).await.is_err() {
                let _ = sink.shutdown().await;
                return;
            }
        }
    }

    async fn until(&self, cut: Cut, is_made: bool) {
        let mut cuts = self.cuts.subscribe();
        cuts.wait_for(|cuts| cuts.contains(&cut) == is_made).await.unwrap();
    }
}

impl Drop for Partition {
    fn drop(&mut self) {
        self.network.cuts.send_modify(|all| {
            // Another partition may have made the same cut.
            for cut in &self.cuts {
                all.swap_remove(all.iter().position(|made| made == cut).unwrap());
            }
        });
    }
}
