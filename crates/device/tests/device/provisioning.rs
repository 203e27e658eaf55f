//! The device's side of the cable.

use gridseal_device::Settings;
use gridseal_device::cable::{Answer, MAX_ENROLMENT, Question, Refusal};
use gridseal_device::framing::encode;
use gridseal_protocol::{RequestSecret, Suite};

use crate::world::{HOUR, TOKEN, World};

fn blank() -> World {
    World::blank(Suite::Salem, Settings::default(), 1)
}

fn refused(refusal: Refusal) -> Option<Answer> {
    Some(Answer::Refused(refusal))
}

fn part(offset: u16, total: u16) -> Question<'static> {
    Question::Part {
        offset,
        total,
        bytes: &[1, 2, 3],
    }
}

#[test]
fn after_a_cut_at_any_step_the_same_token_serves_again() {
    for steps in 0.. {
        let mut world = blank();
        world.flash.chip().steps_left = Some(steps);
        let was_cut = world.provision().is_none();
        world.reset();
        world.provision().unwrap();
        assert_eq!(
            world.services.registry.certified.len(),
            1,
            "it asked for a second key"
        );
        assert!(world.record());
        world.run_until(HOUR, World::is_done);
        if !was_cut {
            return assert!(steps > 20);
        }
    }
}

#[test]
fn a_device_takes_only_an_enrolment_for_its_own_key_and_only_one() {
    let mut world = blank();
    assert_eq!(world.ask(part(0, 3)), refused(Refusal::OutOfTurn));
    let Some(Answer::Request(request)) = world.ask(Question::Key(TOKEN)) else {
        panic!("no request");
    };
    assert_eq!(world.ask(part(1, 9)), refused(Refusal::OutOfTurn));
    for total in [2, 3, MAX_ENROLMENT as u16 + 1] {
        assert_eq!(world.ask(part(0, total)), refused(Refusal::Unusable));
    }
    let stranger = RequestSecret::generate(&mut world.rng).request(TOKEN);
    let strangers = world.services.registry.enrol(&stranger.to_bytes(), TOKEN);
    let own = world.services.registry.enrol(&request, TOKEN);
    world.services.registry.station.reverse();
    let mixed_up = world.services.registry.enrol(&request, TOKEN);
    for bad in [&strangers, &mixed_up, &own[..own.len() - 1]] {
        assert_eq!(world.install(bad), refused(Refusal::Unusable));
        assert!(!world.device.status().is_provisioned);
    }
    assert_eq!(world.install(&own), Some(Answer::Taken));

    world.reset();
    let before = world.flash.chip().bytes.clone();
    for question in [Question::Key(&[8; 32]), part(0, 3)] {
        assert_eq!(world.ask(question), refused(Refusal::AlreadyProvisioned));
    }
    assert!(world.flash.chip().bytes == before);
}

#[test]
fn a_damaged_question_gets_no_answer() {
    let (mut world, frame) = (blank(), part(0, 9).encode(5));
    for bit in 0..8 * frame.len() {
        let mut damaged = frame.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(world.say(&encode(&damaged)), []);
    }
    assert_eq!(world.say(&encode(&frame)), [(5, Answer::Taken)]);
}
