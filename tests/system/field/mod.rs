//! The field test. Homes whose true use is known run against real processes, while a seeded schedule
//! makes several things go wrong at once. When it stops, everything must come right by itself.
//!
//! `GRIDSEAL_SEED` chooses the schedule, and `GRIDSEAL_EVENTS` its length. To add a kind of trouble,
//! add an `Event`; to add a promise, a check in `verdict`.

mod air;
mod electricity;
mod events;
mod home;
mod operator;
mod reader;
mod replicas;
mod site;
mod verdict;

use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use self::events::Event;
use self::site::{Site, Storage};
use crate::support::setting;

/// A trouble lasts for up to this many further events.
const LONGEST_TROUBLE: u64 = 20;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs libfaketime and the right to mount"]
async fn whatever_goes_wrong_every_home_ends_with_its_true_energy_and_its_supply() {
    run(Storage::Directory).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs libfaketime, the right to mount, and PostgreSQL's programs"]
async fn so_it_does_with_two_replicas_on_a_database_that_fails_over() {
    run(Storage::Replicated).await;
}

async fn run(storage: Storage) {
    let (seed, count) = (setting("GRIDSEAL_SEED", 1), setting("GRIDSEAL_EVENTS", 50));
    let mut rng = StdRng::seed_from_u64(seed);
    let mut site = Site::build(seed, storage).await;
    let started = Instant::now();
    let log = |what: &str, event: &Event| eprintln!("{:6.1?} {what} {event:?}", started.elapsed());

    // Each with the number of the event before which it ends.
    let mut troubles: Vec<(u64, Event)> = Vec::new();
    let mut number = 0;
    while number < count || !troubles.is_empty() {
        let mut lasting = Vec::new();
        for (ends, event) in troubles {
            if number >= ends.min(count) && event.end(&mut site).await {
                log("ended", &event);
            } else {
                lasting.push((ends, event));
            }
        }
        troubles = lasting;
        if number < count {
            let is_free =
                |event: &Event| troubles.iter().all(|(_, other)| !event.clashes_with(other));
            let drawn = std::iter::repeat_with(|| Event::draw(&mut rng, storage));
            let event = (Event::fixed_at(number, storage).into_iter().chain(drawn))
                .find(is_free)
                .unwrap();
            log("began", &event);
            event.begin(&mut site).await;
            if event.lasts() {
                troubles.push((number + rng.random_range(1..=LONGEST_TROUBLE), event));
            }
        }
        number += 1;
        assert!(number < count + 200, "these cannot be ended: {troubles:?}");
        assert_eq!(site.exited(), [""; 0], "a service ended by itself");
        tokio::time::sleep(Duration::from_millis(rng.random_range(0..1000))).await;
    }

    let calm = Instant::now();
    verdict::check(&mut site).await;
    eprintln!(
        "seed {seed}: {count} events, and all was right {:.0?} after the last",
        calm.elapsed()
    );
}
