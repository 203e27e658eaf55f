//! The example firmware in QEMU, against the real services. `.ci/firmware` builds it and runs these.

mod board;

use std::path::Path;
use std::time::Duration;

use futures_util::future::join_all;
use gridseal_api::time;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use self::board::{Board, SMALL, WHOLE};
use crate::support::modem::{Modem, air};
use crate::support::{GRIDSEAL, Program, System, column, eventually, repository, setting};

const DAY: u64 = 24 * 60 * 60;

/// Meters that are provisioned now must renew within seconds. No station hears them yet.
async fn short_lived_system() -> System {
    System::with(&[("METER_LIFETIME", "6s")]).await
}

/// Gives the gateway a serial port. What is renewed from now on lasts for years, so that no
/// later step races an expiry.
async fn open_for_meters(system: &mut System, modem: &Modem) {
    let port = modem.path.display().to_string();
    let environment = &mut system.cluster.environment;
    environment.retain(|(name, _)| name != "GRIDSEAL_METER_LIFETIME");
    environment.push(("gateway/GRIDSEAL_SERIAL".into(), port));
    for name in ["ca", "gateway"] {
        system.stop(name).await;
        system.launch(name).await;
    }
}

/// None if the power fails first.
async fn until_renewed(board: &mut Board) -> Option<()> {
    while board.highest("certificate until") < time::now() + DAY {
        board.until("certificate until").await?;
    }
    Some(())
}

/// Every reading has come sealed, with its energy exact.
async fn check_delivery(system: &System, board: &Board) {
    let (name, count) = (&board.name, board.stored);
    let summary = system.summary_at(name, count).await;
    assert_eq!(summary["import_wh"], count * (count + 1) / 2);
    let list = system.cli("readings list").arg(name).json().await;
    let readings = list["readings"].as_array().unwrap();
    assert_eq!(readings.len() as u64, count);
    assert!(readings.iter().all(|reading| reading["sealed"] == true));
}

async fn command_states(system: &System, meter: &str) -> Vec<String> {
    let list = system.cli("command list").arg(meter).json().await;
    column(&list["commands"], "state")
}

fn check_memory(board: &Board) {
    let [fixed, stack, heap] = ["static", "stack peak", "heap peak"].map(|it| board.highest(it));
    let (name, total) = (&board.name, fixed + stack + heap);
    println!("{name}: {total} bytes of RAM: {fixed} static, {stack} of stack, {heap} of heap");
    // The image is linked for its RAM, and halts if its heap runs out. Only the stack could pass its end unnoticed.
    assert!(stack < board.highest("stack size"));
}

#[tokio::test]
#[ignore = "needs QEMU and the built firmware"]
async fn in_every_suite_it_takes_the_time_delivers_renews_and_obeys_within_its_memory() {
    let (began, mut system, air) = (time::now(), short_lived_system().await, air());
    let mut boards = Vec::new();
    for (image, meter) in [
        (SMALL, "peas --suite peas"),
        (WHOLE, "laka --suite laka --standby aggregator"),
        (WHOLE, "salem --suite salem"),
        (WHOLE, "ban --suite ban"),
    ] {
        let mut board = Board::provisioned(&system, &air, image, meter).await;
        board.switch_on();
        board.store(2 * 96).await.unwrap();
        board.switch_off().await;
        // The board has no calendar clock, so only a station can tell it the time.
        board.log.retain(|line| !line.starts_with("time"));
        boards.push(board);
    }
    let modem = Modem::plug_in(&air, system.path("station-port"), false);
    open_for_meters(&mut system, &modem).await;

    let live = async |board: &mut Board| {
        board.switch_on();
        board.until("time").await.unwrap();
        assert!((began..=time::now() + 1).contains(&board.highest("time")));
        until_renewed(board).await.unwrap();
        check_delivery(&system, board).await;

        let disconnect = system.cli(&format!("command send {} disconnect", board.name));
        disconnect.succeeds().await;
        board.until("supply off").await.unwrap();
        eventually("the result arrives", async || {
            command_states(&system, &board.name).await == ["executed"]
        })
        .await;

        board.switch_off().await;
        board.switch_on();
        board.until("supply").await.unwrap();
        assert_eq!(board.log.last().unwrap(), "supply off");
        board.switch_off().await;
        check_memory(board);
    };
    join_all(boards.iter_mut().map(live)).await;
}

/// Sends a running board one new command, and goes on until its power has failed or is to be cut.
async fn until_a_cut(
    system: &System,
    board: &mut Board,
    round: u64,
    rng: &mut StdRng,
) -> Option<()> {
    let send = system.cli(&format!("command send cut set-load-limit {round}"));
    let obeyed = format!("load limit {round}");
    match round % 5 {
        // In an erase or a write of the copy that the log makes after a start.
        0 => {
            board.switch_off().await;
            send.succeeds().await;
            board.cut_after(rng.random_range(1..600));
            board.switch_on();
            board.store(u64::MAX).await
        }
        // In a write that the command causes, or else in one soon after.
        1 => {
            board.cut_after(rng.random_range(1..100));
            send.succeeds().await;
            board.until(&obeyed).await?;
            board.store(u64::MAX).await
        }
        // In a write, while it stores and sends readings.
        2 => {
            send.succeeds().await;
            board.cut_after(rng.random_range(1..4000));
            board.store(u64::MAX).await
        }
        // A kill as it acts, which races the storing of the result.
        3 => {
            send.succeeds().await;
            board.until(&obeyed).await
        }
        // A kill at whatever it is doing.
        _ => {
            send.succeeds().await;
            board.store(rng.random_range(1..100)).await?;
            board.offer().await?;
            tokio::time::sleep(Duration::from_micros(rng.random_range(0..3000))).await;
            None
        }
    }
}

#[tokio::test]
#[ignore = "needs QEMU and the built firmware"]
async fn power_cuts_lose_no_stored_reading_and_repeat_no_command() {
    let mut rng = StdRng::seed_from_u64(setting("GRIDSEAL_SEED", 1));
    let cuts = setting("GRIDSEAL_CUTS", 10);
    let (mut system, air) = (short_lived_system().await, air());
    let mut board = Board::provisioned(&system, &air, SMALL, "cut --suite peas").await;
    let modem = Modem::plug_in(&air, system.path("station-port"), false);
    open_for_meters(&mut system, &modem).await;

    // Ever later cuts, until a renewal gets through.
    let mut cut_at = 0;
    loop {
        cut_at += rng.random_range(100..500);
        board.cut_after(cut_at);
        board.switch_on();
        let renewed = until_renewed(&mut board).await;
        board.switch_off().await;
        if renewed.is_some() {
            break;
        }
    }
    // Once the provider has opened a reading, it knows the new certificate.
    board.switch_on();
    board.store(1).await.unwrap();
    check_delivery(&system, &board).await;

    let mut states = Vec::new();
    for round in 1..=cuts {
        until_a_cut(&system, &mut board, round, &mut rng).await;
        board.switch_off().await;
        board.switch_on();
        // The reading that was under way at the cut may or may not be stored, and is offered again.
        board.store(1).await.unwrap();
        // Until then the station offers the command again, and a newer one would cancel it.
        eventually("the command has a result", async || {
            states = command_states(&system, "cut").await;
            let has_ended = |state: &String| state == "executed" || state == "failed";
            states.iter().all(has_ended)
        })
        .await;
    }
    check_delivery(&system, &board).await;
    board.switch_off().await;

    let acted = board.numbers("load limit");
    assert!(acted.is_sorted_by(|a, b| a < b), "{acted:?}");
    assert_eq!(states.len() as u64, cuts);
    for (limit, state) in (1..).zip(&states) {
        assert!(state == "failed" || acted.contains(&limit), "{limit}");
    }
    assert!(states.iter().any(|state| state == "executed"));
    let series = system.cli("readings series cut").json().await;
    let counts = ["lost", "unopened"].map(|count| &series["series"][0][count]);
    assert_eq!(counts, [0, 0]);
    println!("{} readings, and commands {states:?}", board.stored);
    check_memory(&board);
}

#[tokio::test]
#[ignore = "needs QEMU and a compiler for the board"]
async fn one_command_runs_it_against_gridseal_dev() {
    let mut run = Program::new(repository("firmware/run").to_str().unwrap());
    let programs = Path::new(GRIDSEAL).parent().unwrap();
    run.0.env("GRIDSEAL_PROGRAMS", programs);
    let printed = run.succeeds().await;
    for expected in ["12000", "executed", "supply off"] {
        assert!(printed.contains(expected), "{printed}");
    }
}
