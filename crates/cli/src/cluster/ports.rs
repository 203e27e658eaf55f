//! Free ports on loopback.
//!
//! A port is chosen long before its service binds it, and is unbound again while that restarts. So
//! that no other process chooses it meanwhile, each chooses only from blocks of its own. It owns a
//! block for as long as it listens on the block's first port.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use anyhow::Result;
use gridseal_runtime::server::bind_error;
use tokio::net::TcpSocket;

/// Below the ports for outgoing connections, one of which could take a stopped service's.
const PORTS: Range<u16> = 10_000..32_000;
const BLOCK: u16 = 50;

#[derive(Default)]
struct Blocks {
    owned: Vec<TcpListener>,
    unused: Range<u16>,
}

impl Blocks {
    fn free_address(&mut self) -> Option<SocketAddr> {
        loop {
            let mut unused = self.unused.by_ref().map(loopback);
            if let Some(address) = unused.find(|address| check_free(*address).is_ok()) {
                return Some(address);
            }
            let count = (PORTS.end - PORTS.start) / BLOCK;
            let start = rand::random_range(0..count);
            self.own_one_of((0..count).map(|block| PORTS.start + (start + block) % count * BLOCK))?;
        }
    }

    fn own_one_of(&mut self, mut first_ports: impl Iterator<Item = u16>) -> Option<()> {
        let listen = |first| Some((first, TcpListener::bind(loopback(first)).ok()?));
        let (first, listener) = first_ports.find_map(listen)?;
        self.owned.push(listener);
        self.unused = first + 1..first + BLOCK;
        Some(())
    }
}

/// A loopback address that is free, and that no running process has been given before.
pub fn free_address() -> Option<SocketAddr> {
    static BLOCKS: Mutex<Option<Blocks>> = Mutex::new(None);
    let mut blocks = BLOCKS.lock().unwrap_or_else(PoisonError::into_inner);
    blocks.get_or_insert_default().free_address()
}

/// It does not listen. A child that another thread is starting holds a copy of every socket for a
/// moment, and a copy that listens would keep the caller from the port.
pub(super) fn check_free(address: SocketAddr) -> Result<()> {
    let bind = || {
        let socket = match address {
            SocketAddr::V4(_) => TcpSocket::new_v4(),
            SocketAddr::V6(_) => TcpSocket::new_v6(),
        }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        UdpSocket::bind(address).map(drop)
    };
    bind().map_err(|error| bind_error(address, error))
}

pub(super) fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_has_one_owner_even_while_its_ports_are_unbound() {
        let (mut ours, mut theirs) = (Blocks::default(), Blocks::default());
        let port = ours.free_address().unwrap().port();
        let first = port - port % BLOCK;
        assert_eq!(theirs.own_one_of([first].into_iter()), None);
    }
}
