use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::access::{OURS, gate, member};
use super::{LISTENER, serving_behind};
use crate::socket::STALL_TIMEOUT;
use crate::tunnel::Tunnels;
use crate::{TUNNEL_PATH, Tunnel, TunnelRequest};

#[tokio::test]
async fn a_tunnel_delivers_all_and_ends_when_one_end_hangs_up_and_the_other_stays() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, room) = (listener.local_addr().unwrap().to_string(), Arc::new(Semaphore::new(1)));
    let permits = room.clone();
    let route = get(async move |request: TunnelRequest| {
        request.accept(&address, permits.try_acquire_owned().unwrap()).await
    });
    let router = Router::new().route(TUNNEL_PATH, route);
    let (monitor, _server) = serving_behind(gate(Some(OURS)).0, router).await;
    let tunnels = Tunnels::new(Tunnel::Always, &[monitor]).unwrap();
    let sent = vec![7; 4 << 20];
    for osd_leaves in [true, false] {
        let caller = tunnels.open(&member(OURS), None, LISTENER.uuid).await.unwrap();
        let osd = crate::stream::Stream::Plain(listener.accept().await.unwrap().0, None);
        let (mut leaving, mut staying) = if osd_leaves { (osd, caller) } else { (caller, osd) };
        let mut received = Vec::new();
        let leave = async {
            leaving.write_all(&sent).await?;
            leaving.shutdown().await
        };
        tokio::try_join!(leave, staying.read_to_end(&mut received)).unwrap();
        assert!(received == sent);
        drop(timeout(10 * STALL_TIMEOUT, room.acquire()).await.unwrap());
    }
}
