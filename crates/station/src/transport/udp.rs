//! Meters' frames over UDP, one to a datagram.

use std::io::IoSliceMut;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use gridseal_runtime::server::bind_error;
use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::meters::{Answer, Meters, Way};

/// Room for a burst. The kernel grants no more than `net.core.rmem_max`.
const RECEIVE_BUFFER: usize = 8 << 20;
/// The most that one read can bring, so that no datagram is cut into a frame that fits.
const MAX_READ: usize = 64 << 10;

/// A socket that knows to which of the host's addresses each datagram came.
pub(crate) struct Socket {
    io: UdpSocket,
    state: UdpSocketState,
}

impl Socket {
    /// Sends from the address that `request` came to, since a meter hears no other. An answer that
    /// cannot be sent at once is as good as lost on the air: the meter repeats.
    fn answer(&self, request: &RecvMeta, frame: &[u8]) {
        let send_from = |src_ip| {
            let transmit = Transmit {
                destination: request.addr,
                ecn: None,
                contents: frame,
                segment_size: None,
                src_ip,
            };
            self.state.try_send((&self.io).into(), &transmit)
        };
        // Nothing can be sent from a broadcast address, so then the kernel chooses.
        let _ = send_from(request.dst_ip).or_else(|_| send_from(None));
    }
}

pub(crate) fn bind(address: SocketAddr) -> Result<Socket> {
    let socket = std::net::UdpSocket::bind(address).map_err(|error| bind_error(address, error))?;
    let state = UdpSocketState::new((&socket).into())?;
    let _ = state.set_recv_buffer_size((&socket).into(), RECEIVE_BUFFER);
    let io = UdpSocket::from_std(socket)?;
    Ok(Socket { io, state })
}

pub(crate) async fn serve(socket: Socket, meters: Arc<Meters>) {
    let (socket, mut buffer) = (Arc::new(socket), vec![0; MAX_READ]);
    loop {
        let mut requests = [RecvMeta::default()];
        let read = socket.io.async_io(Interest::READABLE, || {
            let buffers = &mut [IoSliceMut::new(&mut buffer)];
            socket
                .state
                .recv((&socket.io).into(), buffers, &mut requests)
        });
        if read.await.is_err() {
            continue;
        }
        let [request] = requests;
        // The kernel may join datagrams of one sender and one length.
        for frame in buffer[..request.len].chunks(request.stride.max(1)) {
            let socket = socket.clone();
            meters.receive(
                frame,
                Answer::new(Way::Udp, move |answer, _| socket.answer(&request, &answer)),
            );
        }
    }
}
