//! Commands, from the provider's signature to the meter's ledger.

use gridseal_protocol::command::*;
use gridseal_protocol::payload::Outcome;
use gridseal_protocol::{Credential, Entity, Error, Purpose, Serial};

use crate::spec;
use crate::world::{Authority, START, YEAR, damaged};

const METER: Serial = Serial([1; 8]);
const EARLIER: Serial = Serial([2; 8]);

fn provider(ca: &mut Authority) -> Credential {
    ca.credential(Entity::Provider, "acme", Purpose::Command)
}

fn disconnect(number: u64) -> Command {
    Command {
        meter: METER,
        number,
        expires: START + 100,
        body: Body::Disconnect,
    }
}

fn verify(ca: &Authority, bytes: &[u8]) -> Result<VerifiedCommand, Error> {
    let recipient = Recipient {
        ca: &ca.public,
        provider: "acme",
        serials: &[METER, EARLIER],
    };
    SignedCommand::from_bytes(bytes)?.verify(&recipient)
}

fn signed(ca: &Authority, signer: &Credential, command: Command) -> Result<VerifiedCommand, Error> {
    verify(ca, SignedCommand::sign(signer, &command)?.as_bytes())
}

/// Signs without the checks of [`SignedCommand::sign`].
fn signed_anyhow(signer: &Credential, body: &[u8]) -> Vec<u8> {
    let numbers = [1, START + 100].map(u64::to_be_bytes);
    let bytes = [
        &[1],
        signer.certificate().as_bytes(),
        &METER.0,
        numbers.as_flattened(),
        body,
    ]
    .concat();
    [
        &bytes[..],
        &spec::sign(&spec::private(signer), "command", &[&bytes]),
    ]
    .concat()
}

fn answered(decision: Decision) -> Outcome {
    match decision {
        Decision::Answer(result) => result.outcome,
        other => panic!("{other:?}"),
    }
}

fn reloaded(ledger: &Ledger) -> Ledger {
    Ledger::from_bytes(&ledger.to_bytes()).unwrap()
}

#[test]
fn only_the_meters_own_provider_can_command_it() {
    let mut ca = Authority::new(1);
    let own = provider(&mut ca);
    assert!(
        signed(
            &ca,
            &own,
            Command {
                meter: EARLIER,
                ..disconnect(1)
            }
        )
        .is_ok()
    );
    assert!(
        signed(
            &ca,
            &own,
            Command {
                meter: Serial([3; 8]),
                ..disconnect(1)
            }
        )
        .is_err()
    );
    assert!(verify(&ca, &signed_anyhow(&own, &[1])).is_ok());
    for impostor in [
        ca.credential(Entity::Provider, "rival", Purpose::Command),
        ca.credential(Entity::Gateway, "acme", Purpose::Command),
        ca.credential(Entity::Provider, "acme", Purpose::Link),
        provider(&mut Authority::new(2)),
    ] {
        assert!(verify(&ca, &signed_anyhow(&impostor, &[1])).is_err());
    }
}

#[test]
fn a_changed_bit_anywhere_in_a_command_is_refused() {
    let mut ca = Authority::new(1);
    let command = SignedCommand::sign(&provider(&mut ca), &disconnect(1)).unwrap();
    assert!(damaged(command.as_bytes()).all(|bytes| verify(&ca, &bytes).is_err()));
}

#[test]
fn a_command_is_executed_once_and_a_repeat_gets_the_first_result() {
    let mut ca = Authority::new(1);
    let signer = provider(&mut ca);
    let (command, mut ledger) = (signed(&ca, &signer, disconnect(5)).unwrap(), Ledger::new());
    assert_eq!(
        ledger.admit(&command, START),
        Decision::Execute(Body::Disconnect)
    );
    // After a crash at this point it is not tried again.
    assert_eq!(
        answered(reloaded(&ledger).admit(&command, START)),
        Outcome::Failed
    );

    let result = ledger.finish(&command, Outcome::Executed, START + 1);
    assert_eq!(
        (result.signer, result.number),
        (signer.certificate().serial(), 5)
    );
    assert_eq!(
        reloaded(&ledger).admit(&command, START + YEAR),
        Decision::Answer(result)
    );
    let earlier = signed(&ca, &signer, disconnect(4)).unwrap();
    assert!(matches!(
        ledger.admit(&earlier, START),
        Decision::Superseded(_)
    ));
}

#[test]
fn a_repeat_whose_result_is_forgotten_is_still_not_executed() {
    let mut ca = Authority::new(1);
    let (signer, mut ledger) = (provider(&mut ca), Ledger::new());
    let commands: Vec<_> = (0..40)
        .map(|number| signed(&ca, &signer, disconnect(number)).unwrap())
        .collect();
    assert!(
        commands
            .iter()
            .all(|command| matches!(ledger.admit(command, START), Decision::Execute(_)))
    );
    assert!(matches!(
        reloaded(&ledger).admit(&commands[0], START),
        Decision::Superseded(_)
    ));
}

#[test]
fn a_command_expires_with_its_signer_and_stays_expired_when_the_clock_goes_back() {
    let mut ca = Authority::new(1);
    ca.expires = START + 10;
    let (signer, mut ledger) = (provider(&mut ca), Ledger::new());
    assert_eq!(
        SignedCommand::sign(&signer, &disconnect(1))
            .unwrap()
            .expires(),
        START + 10
    );
    let command = signed(&ca, &signer, disconnect(1)).unwrap();
    assert!(matches!(
        Ledger::new().admit(&command, START + 9),
        Decision::Execute(_)
    ));
    assert_eq!(
        answered(ledger.admit(&command, START + 10)),
        Outcome::Expired
    );
    assert_eq!(answered(ledger.admit(&command, START)), Outcome::Expired);
}

#[test]
fn a_displaced_signer_cannot_be_replayed_by_setting_the_clock_back() {
    let (mut ca, mut ledger) = (Authority::new(1), Ledger::new());
    let mut commands = Vec::new();
    for renewal in 0..50 {
        ca.expires = START + YEAR + renewal;
        let signer = provider(&mut ca);
        commands.push(signed(&ca, &signer, disconnect(1)).unwrap());
        assert!(matches!(
            ledger.admit(&commands[renewal as usize], START),
            Decision::Execute(_)
        ));
        ledger = reloaded(&ledger);
    }
    assert!(ledger.to_bytes().len() < 1100);
    assert!(
        commands
            .iter()
            .all(|command| !matches!(ledger.admit(command, START), Decision::Execute(_)))
    );
}

#[test]
fn a_command_from_a_later_release_is_answered_as_refused() {
    let mut ca = Authority::new(1);
    let bytes = signed_anyhow(&provider(&mut ca), &[200, 1, 2, 3]);
    assert_eq!(
        answered(Ledger::new().admit(&verify(&ca, &bytes).unwrap(), START)),
        Outcome::Refused
    );
}
