use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use gridseal_protocol::frame::MAX_FRAME;
use gridseal_runtime::server::bind_error;
use tokio::net::UdpSocket;

use crate::meters::Meters;

/// Room for a burst. The kernel grants no more than `net.core.rmem_max`.
const RECEIVE_BUFFER: usize = 8 << 20;

pub(crate) fn bind(address: SocketAddr) -> Result<UdpSocket> {
    let socket = std::net::UdpSocket::bind(address).map_err(|error| bind_error(address, error))?;
    socket.set_nonblocking(true)?;
    let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER);
    Ok(UdpSocket::from_std(socket)?)
}

/// One frame to a datagram.
pub(crate) async fn serve(socket: UdpSocket, meters: Arc<Meters>) {
    let socket = Arc::new(socket);
    // One byte more, so that a datagram that is too long is not cut into a frame that fits.
    let mut frame = [0; MAX_FRAME + 1];
    loop {
        if let Ok((length, meter)) = socket.recv_from(&mut frame).await {
            let socket = socket.clone();
            // An answer that cannot be sent at once is as good as lost on the air: the meter repeats.
            meters.receive(
                &frame[..length],
                Box::new(move |answer| {
                    drop(socket2::SockRef::from(&*socket).send_to(&answer, &meter.into()))
                }),
            );
        }
    }
}
