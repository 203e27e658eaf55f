//! What a real station does with frames that are not what they should be.

use gridseal_api::v1::ExchangeRequest;
use gridseal_api::v1::meter_service_client::MeterServiceClient;
use gridseal_protocol::meter::{Client, Event, Profile, Timing};
use gridseal_protocol::{Handle, Now, Suite};
use tonic::Code;
use tonic::transport::Channel;

use crate::support::{Radio, System, column, eventually};

/// Over gRPC a refusal comes at once; on the radio it is silence, which cannot be waited for.
struct Station(MeterServiceClient<Channel>);

impl Station {
    async fn of(system: &System) -> Self {
        let connection = system.cluster.connect().await.unwrap();
        Self(MeterServiceClient::new(
            connection
                .channel(&connection.service("gateway").await.unwrap())
                .await
                .unwrap(),
        ))
    }

    async fn answer(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        let answer = self
            .0
            .exchange(ExchangeRequest {
                frame: frame.to_vec(),
            })
            .await;
        let alike = |status: &tonic::Status| {
            assert_eq!(
                (status.code(), status.message()),
                (Code::Unauthenticated, "refused")
            )
        };
        answer
            .inspect_err(alike)
            .ok()
            .map(|answer| answer.into_inner().frame)
    }
}

fn flips(frame: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..frame.len() * 8).map(|bit| {
        let mut flipped = frame.to_vec();
        flipped[bit / 8] ^= 1 << (bit % 8);
        flipped
    })
}

fn first_frame(profile: &Profile, now: Now) -> Vec<u8> {
    let mut client = Client::new(profile.clone(), Timing::default()).unwrap();
    client.send(&[]).unwrap();
    client.poll_transmit(now, &mut rand::rng()).unwrap()
}

#[tokio::test]
async fn a_changed_bit_anywhere_is_refused_and_the_exchange_goes_on() {
    let system = System::with(&[("CLOCK_WINDOW", "600")]).await;
    let mut station = Station::of(&system).await;
    for suite in Suite::ALL {
        let mut radio = Radio::enrolled(&system, suite.name(), &format!("--suite {suite}")).await;
        radio.deliver(0).await;
        let mut client = Client::new(
            radio.client.profile().clone(),
            Timing {
                window: 600,
                ..Timing::default()
            },
        )
        .unwrap();
        // A clock that stands at 1970 takes the client through time, handshake and record.
        let now = Now {
            unix: 0,
            ..radio.now()
        };
        client.send(&[]).unwrap();
        let mut events = Vec::new();
        while let Some(frame) = client.poll_transmit(now, &mut rand::rng()) {
            for flipped in flips(&frame) {
                assert_eq!(station.answer(&flipped).await, None);
            }
            // Until the new session's first record opens, the old session is the live one.
            if events.len() < 2 {
                radio.deliver(1 + events.len() as u32).await;
            }
            let answer = station.answer(&frame).await.unwrap();
            assert!(flips(&answer).all(|flipped| client.receive(&flipped, now).is_err()));
            events.push(client.receive(&answer, now).unwrap());
        }
        assert!(matches!(
            events[..],
            [
                Event::TimeLearned { .. },
                Event::Connected,
                Event::Acknowledged(_)
            ]
        ));
        system.summary_at(suite.name(), 3).await;
    }
}

#[tokio::test]
async fn replays_wrong_times_and_strangers_get_no_session_and_disturb_none() {
    let (system, foreign) = tokio::join!(System::start(), System::start());
    let mut station = Station::of(&system).await;
    for suite in Suite::ALL {
        let choices = format!("--suite {suite}");
        let mut radio = Radio::enrolled(&system, suite.name(), &choices).await;
        radio.deliver(0).await;
        let (profile, now) = (radio.client.profile().clone(), radio.now());

        radio.transcript.dedup();
        let [start, reply, record, ack] = &radio.transcript.clone()[..] else {
            panic!("{:?}", radio.transcript)
        };
        for (replayed, earlier) in [(start, reply), (record, ack)] {
            assert!(
                station
                    .answer(replayed)
                    .await
                    .is_none_or(|answer| answer == *earlier)
            );
            assert_eq!(station.answer(earlier).await, None, "a reflected frame");
        }
        assert!(
            station
                .answer(&first_frame(&profile, radio.now()))
                .await
                .is_some()
        );
        for unix in [now.unix - 300, now.unix + 300] {
            assert_eq!(
                station
                    .answer(&first_frame(&profile, Now { unix, ..now }))
                    .await,
                None
            );
        }
        let unknown = Profile {
            handle: Handle([7; 8]),
            ..profile.clone()
        };
        assert_eq!(
            station.answer(&first_frame(&unknown, radio.now())).await,
            None
        );

        // A meter of the same name from another CA, which has even learnt this one's handle.
        let (other, _) = Radio::profile(&foreign, suite.name(), &choices).await;
        let mut impostor = Client::new(
            Profile {
                credential: other.credential,
                laka: other.laka,
                ..profile
            },
            Timing::default(),
        )
        .unwrap();
        impostor.send(&[]).unwrap();
        let now = radio.now();
        if let Some(reply) = station
            .answer(&impostor.poll_transmit(now, &mut rand::rng()).unwrap())
            .await
        {
            assert!(
                impostor.receive(&reply, now).is_err(),
                "only the true meter's key opens the reply"
            );
        }

        radio.deliver(1).await;
        system.summary_at(suite.name(), 2).await;
    }
    assert_eq!(system.status("gateway").await["sessions"], 4);
}

#[tokio::test]
async fn a_meter_cannot_use_another_suite_and_trying_raises_an_alarm() {
    let system = System::start().await;
    let mut station = Station::of(&system).await;
    let mut strong = Radio::enrolled(&system, "strong", "--suite salem").await;
    let mut weak = Radio::enrolled(&system, "weak", "--suite ban").await;
    weak.deliver(0).await;
    strong.deliver(0).await;

    let downgraded = Profile {
        handle: strong.client.profile().handle,
        ..weak.client.profile().clone()
    };
    for _ in 0..25 {
        assert_eq!(
            station.answer(&first_frame(&downgraded, weak.now())).await,
            None
        );
    }
    let alarms = async || system.cli("alarms list").json().await["alarms"].clone();
    eventually("the alarm arrives", async || {
        column(&alarms().await, "kind").contains(&"failed-authentication".into())
    })
    .await;
    strong.deliver(1).await;
    system.summary_at("strong", 2).await;
    // The readings are of 1970, which raises alarms of another kind.
    let mut failures = alarms().await;
    (failures.as_array_mut().unwrap()).retain(|alarm| alarm["kind"] == "failed-authentication");
    assert_eq!(
        [column(&failures, "meter"), column(&failures, "station")],
        [["strong"], ["gateway"]]
    );
}
