//! A TCP proxy that plays the line between two services: slow, long, silent or cut. Before
//! several replicas it is also their load balancer.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::{System, free_address};

/// What crosses a line of limited rate in one piece.
const PACKET_BYTES: usize = 512;

#[derive(Clone, Copy, Default)]
struct Conditions {
    bits_per_second: Option<u32>,
    delay: Duration,
    is_silent: bool,
    is_cut: bool,
    /// Connections from before the last one are closed.
    hang_ups: u32,
}

/// One direction of the line, which all connections share.
struct Direction {
    conditions: watch::Receiver<Conditions>,
    busy_until: Mutex<Instant>,
}

struct Target {
    address: SocketAddr,
    /// Each connection holds a clone.
    holders: Arc<()>,
}

impl Target {
    fn connections(&self) -> usize {
        Arc::strong_count(&self.holders) - 1
    }
}

/// It starts as fast as loopback. Every change applies at once, to open connections too, and
/// dropping it cuts the line.
pub(crate) struct Backhaul {
    pub(crate) address: SocketAddr,
    conditions: watch::Sender<Conditions>,
    targets: Arc<[Target]>,
    _proxy: JoinSet<()>,
}

impl Backhaul {
    /// Puts one between the service `name` and the stations below it, by registering the proxy as
    /// its address. The command line still goes straight there. A meter of that very service needs
    /// `--station-address` for UDP, which the proxy does not carry.
    pub(crate) async fn in_front_of(system: &System, name: &str) -> Self {
        Self::in_front_of_replicas(system, name, &[]).await
    }

    /// The same for a service that also runs at `others`.
    pub(crate) async fn in_front_of_replicas(
        system: &System,
        name: &str,
        others: &[SocketAddr],
    ) -> Self {
        let direct = system.cluster.address(name).unwrap();
        let backhaul = Self::to_any_of(&[&[direct], others].concat()).await;
        let path = system.cluster.context_path();
        let mut context = std::fs::read_to_string(&path).unwrap();
        if !context.contains("[addresses]\n") {
            context += "\n[addresses]\n";
        }
        let entry = format!("[addresses]\n{name} = \"{direct}\"\n");
        std::fs::write(&path, context.replace("[addresses]\n", &entry)).unwrap();
        let register = format!("service set-address {name} {}", backhaul.address);
        system.cli(&register).succeeds().await;
        backhaul
    }

    pub(crate) async fn to(target: SocketAddr) -> Self {
        Self::to_any_of(&[target]).await
    }

    /// Each connection goes to the target that has the fewest, of those that take it.
    pub(crate) async fn to_any_of(addresses: &[SocketAddr]) -> Self {
        let target = |&address| Target {
            address,
            holders: Arc::default(),
        };
        let targets: Arc<[Target]> = addresses.iter().map(target).collect();
        let listener = TcpListener::bind(free_address()).await.unwrap();
        let (address, conditions) = (listener.local_addr().unwrap(), watch::Sender::default());
        let directions = Arc::new([(); 2].map(|()| Direction {
            conditions: conditions.subscribe(),
            busy_until: Mutex::new(Instant::now()),
        }));
        let (mut proxy, candidates) = (JoinSet::new(), targets.clone());
        proxy.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((caller, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(connect(caller, candidates.clone(), directions.clone()));
            }
        });
        Self {
            address,
            conditions,
            targets,
            _proxy: proxy,
        }
    }

    /// In each direction; `None` lifts the limit.
    pub(crate) fn set_rate(&self, bits_per_second: Option<u32>) {
        let change = |line: &mut Conditions| line.bits_per_second = bits_per_second;
        self.conditions.send_modify(change);
    }

    /// In each direction, so a round trip takes twice as long.
    pub(crate) fn set_delay(&self, delay: Duration) {
        self.conditions.send_modify(|line| line.delay = delay);
    }

    /// Closes every connection, and each new one at once.
    pub(crate) fn cut(&self) {
        self.conditions.send_modify(|line| line.is_cut = true);
    }

    /// Closes every connection, and takes new ones as before.
    pub(crate) fn hang_up(&self) {
        self.conditions.send_modify(|line| line.hang_ups += 1);
    }

    pub(crate) fn is_connected_to_every_target(&self) -> bool {
        self.targets.iter().all(|target| target.connections() > 0)
    }

    /// Leaves connections open and carries nothing, so that only a time-out can tell.
    pub(crate) fn silence(&self) {
        self.conditions.send_modify(|line| line.is_silent = true);
    }

    /// Ends a cut or a silence. The rate and the delay stay.
    pub(crate) fn restore(&self) {
        let change = |line: &mut Conditions| (line.is_cut, line.is_silent) = (false, false);
        self.conditions.send_modify(change);
    }
}

async fn least_busy(targets: &[Target]) -> std::io::Result<(TcpStream, Arc<()>)> {
    let mut targets = Vec::from_iter(targets);
    targets.sort_by_key(|target| target.connections());
    for target in targets {
        let holder = target.holders.clone();
        if let Ok(server) = TcpStream::connect(target.address).await {
            return Ok((server, holder));
        }
    }
    Err(std::io::ErrorKind::ConnectionRefused.into())
}

async fn connect(caller: TcpStream, targets: Arc<[Target]>, directions: Arc<[Direction; 2]>) {
    let [up, down] = &*directions;
    let carry = async {
        let (server, _holder) = least_busy(&targets).await?;
        caller.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let ((from_caller, to_caller), (from_server, to_server)) =
            (caller.into_split(), server.into_split());
        tokio::try_join!(
            up.carry(from_caller, to_server),
            down.carry(from_server, to_caller)
        )
    };
    let mut conditions = up.conditions.clone();
    let hang_ups = conditions.borrow().hang_ups;
    tokio::select! {
        biased;
        _ = conditions.wait_for(|line| line.is_cut || line.hang_ups != hang_ups) => {}
        _ = carry => {}
    }
}

impl Direction {
    async fn carry(&self, mut from: OwnedReadHalf, mut to: OwnedWriteHalf) -> std::io::Result<()> {
        let (departures, mut under_way) = mpsc::channel(1024);
        let depart = async move {
            let (mut buffer, mut conditions) = (vec![0; 64 << 10], self.conditions.clone());
            while let Ok(length @ 1..) = from.read(&mut buffer).await {
                let mut rest = &buffer[..length];
                while !rest.is_empty() {
                    let _ = conditions.wait_for(|line| !line.is_silent).await;
                    let line = *conditions.borrow();
                    let most = line.bits_per_second.map_or(rest.len(), |_| PACKET_BYTES);
                    let packet;
                    (packet, rest) = rest.split_at(most.min(rest.len()));
                    if let Some(rate) = line.bits_per_second {
                        sleep(self.occupy(packet.len(), rate)).await;
                    }
                    let arrival = Instant::now() + line.delay;
                    let _ = departures.send((arrival, packet.to_vec())).await;
                }
            }
            Ok(())
        };
        let arrive = async move {
            while let Some((arrival, packet)) = under_way.recv().await {
                sleep_until(arrival).await;
                to.write_all(&packet).await?;
            }
            to.shutdown().await
        };
        tokio::try_join!(depart, arrive).map(drop)
    }

    /// Takes the line for `bytes` after whoever has it now, and returns how long that lasts.
    fn occupy(&self, bytes: usize, bits_per_second: u32) -> Duration {
        let (mut busy_until, now) = (self.busy_until.lock().unwrap(), Instant::now());
        *busy_until =
            now.max(*busy_until) + Duration::from_secs(8 * bytes as u64) / bits_per_second;
        *busy_until - now
    }
}
