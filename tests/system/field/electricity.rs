//! What homes truly use, and how their meters tell it.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use gridseal_api::time;
use jiff::{ToSpan, civil};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::support::p1;

/// A register that counts the home's use by the second.
struct Register {
    equipment: u8,
    watt_hours: u64,
    /// By all the equipment that the home has had.
    used: u64,
    counted_until: u64,
    rng: StdRng,
}

impl Register {
    fn telegram(&mut self) -> String {
        while self.counted_until < time::now() {
            let more = self.rng.random_range(0..4);
            self.watt_hours += more;
            self.used += more;
            self.counted_until += 1;
        }
        p1::telegram_at(self.equipment, self.counted_until as i64, self.watt_hours)
    }
}

/// A meter whose P1 port is behind a TCP bridge. Its own clock is right.
pub(super) struct LiveMeter {
    pub(super) address: SocketAddr,
    register: Arc<Mutex<Register>>,
    _port: JoinSet<()>,
}

impl LiveMeter {
    pub(super) async fn install(seed: u64) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let register = Arc::new(Mutex::new(Register {
            equipment: 1,
            watt_hours: 5_000_000,
            used: 0,
            counted_until: time::now(),
            rng: StdRng::seed_from_u64(seed),
        }));
        let (address, shared, mut port) = (
            listener.local_addr().unwrap(),
            register.clone(),
            JoinSet::new(),
        );
        port.spawn(async move {
            while let Ok((mut agent, _)) = listener.accept().await {
                let register = shared.clone();
                tokio::spawn(async move {
                    loop {
                        let telegram = register.lock().unwrap().telegram();
                        if agent.write_all(telegram.as_bytes()).await.is_err() {
                            return;
                        }
                        tokio::time::sleep(Duration::from_secs(1)).await;
                    }
                });
            }
        });
        Self {
            address,
            register,
            _port: port,
        }
    }

    /// A telegram, and the watt-hours that the home had used by then.
    pub(super) fn read(&self) -> (String, u64) {
        let mut register = self.register.lock().unwrap();
        (register.telegram(), register.used)
    }

    /// Puts in other equipment, whose register may be higher or lower by a little or a lot. Returns
    /// the last telegram of the old and the first of the new. The home uses nothing in between.
    pub(super) async fn swap(&self) -> [String; 2] {
        let (last, used) = self.read();
        tokio::time::sleep(Duration::from_secs(2)).await;
        let mut register = self.register.lock().unwrap();
        register.equipment += 1;
        (register.used, register.counted_until) = (used, time::now());
        register.watt_hours = match register.rng.random_range(0..3) {
            0 => register.watt_hours + 50,
            _ => register.rng.random_range(0..9_000_000),
        };
        [last, register.telegram()]
    }
}

/// A home whose readings come as NEM12 files: for each day a forecast, a first reading and a
/// corrected one. They arrive in any order.
pub(super) struct Archive {
    /// Days and versions.
    unsent: Vec<(i64, usize)>,
}

impl Archive {
    const DAYS: i64 = 4;
    const QUALITIES: [&str; 3] = ["E52", "A", "A"];

    pub(super) fn new(seed: u64) -> Self {
        let versions = |day| (0..Self::QUALITIES.len()).map(move |version| (day, version));
        let mut unsent: Vec<_> = (0..Self::DAYS).flat_map(versions).collect();
        unsent.shuffle(&mut StdRng::seed_from_u64(seed));
        Self { unsent }
    }

    /// In watt-hours, by the last version of each day.
    pub(super) fn true_use() -> u64 {
        let last = Self::QUALITIES.len() - 1;
        (0..Self::DAYS)
            .flat_map(|day| Self::values(day, last))
            .sum()
    }

    pub(super) fn next_file(&mut self) -> Option<String> {
        let (day, version) = self.unsent.pop()?;
        let date = civil::date(2024, 3, 1) + day.days();
        let updated = date + (version as i64 + 1).days();
        let values: Vec<_> = Self::values(day, version)
            .map(|value| value.to_string())
            .collect();
        Some(format!(
            "100,NEM12,202404010000,MDP,RETAILER\n200,6001234567,E1,1,E1,N1,METER1,WH,30,\n\
             300,{},{},{},,,{}040000,\n900\n",
            date.strftime("%Y%m%d"),
            values.join(","),
            Self::QUALITIES[version],
            updated.strftime("%Y%m%d"),
        ))
    }

    fn values(day: i64, version: usize) -> impl Iterator<Item = u64> {
        (0..48).map(move |half_hour| 1000 - 300 * version as u64 + 7 * day as u64 + half_hour)
    }
}
