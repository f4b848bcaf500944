//! Tests over real sockets on loopback.

mod access;
mod connections;
mod frames;
mod limits;
mod monitor_link;
mod server;
mod strangers;
mod tunnels;

use std::future::pending;

use axum::Router;
use axum::routing::get;
use shoal_map::ClusterId;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use uuid::Uuid;

use crate::http::{bind, serve};
use crate::{Gate, Hello, Identity, Lane, PEER_PATH, Receiver, Sender, Upgrade};

const LISTENER: Identity =
    Identity { cluster: Some(ClusterId(Uuid::from_u128(1))), uuid: Uuid::from_u128(2) };

/// A daemon that hands the test each connection that it accepts.
struct Daemon<Out, In> {
    address: String,
    accepted: mpsc::UnboundedReceiver<(Sender<Out>, Receiver<In>)>,
    _server: AbortOnDropHandle<()>,
}

impl<Out: 'static, In: 'static> Daemon<Out, In> {
    async fn start(identity: Identity) -> Self {
        Self::behind(Gate::default(), identity).await
    }

    async fn behind(gate: Gate, identity: Identity) -> Self {
        let (accepting, accepted) = mpsc::unbounded_channel();
        let route = get(async move |upgrade: Upgrade| match upgrade.hello().lane {
            Lane::Raft => upgrade.refuse_lane(),
            _ => upgrade.accept(identity, move |sender, receiver| async move {
                drop(accepting.send((sender, receiver)));
                // A revocation reaches a connection only while its handler runs.
                pending().await
            }),
        });
        let (address, _server) = serving_behind(gate, Router::new().route(PEER_PATH, route)).await;
        Self { address, accepted, _server }
    }

    async fn accept(&mut self) -> (Sender<Out>, Receiver<In>) {
        self.accepted.recv().await.unwrap()
    }
}

async fn serving(router: Router) -> (String, AbortOnDropHandle<()>) {
    serving_behind(Gate::default(), router).await
}

async fn serving_behind(gate: Gate, router: Router) -> (String, AbortOnDropHandle<()>) {
    let listener = bind("127.0.0.1:0", None, None).await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (address, AbortOnDropHandle::new(tokio::spawn(serve(listener, router, gate, pending()))))
}

/// An address that refuses connections for as long as the socket is kept.
fn refusing() -> (String, tokio::net::TcpSocket) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    (socket.local_addr().unwrap().to_string(), socket)
}

fn hello(lane: Lane) -> Hello {
    Hello { lane, cluster: LISTENER.cluster, target: Some(LISTENER.uuid) }
}

/// The head of an upgrade request, as a caller of this protocol version would write it.
fn upgrade_request(version: u16) -> String {
    let mut headers = hello(Lane::Client).to_headers();
    headers.insert(crate::handshake::VERSION_HEADER, version.into());
    let lines =
        headers.iter().map(|(name, value)| format!("{name}: {}\r\n", value.to_str().unwrap()));
    format!("GET {PEER_PATH} HTTP/1.1\r\nhost: localhost\r\n{}\r\n", lines.collect::<String>())
}
