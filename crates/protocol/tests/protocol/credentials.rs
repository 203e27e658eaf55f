//! Issuing, storing and revoking certificates.

use gridseal_protocol::*;

use crate::world::{Authority, START, World, damaged, seeded};

fn identity(name: &str) -> Identity<'_> {
    let (entity, purpose, serial) = (Entity::Provider, Purpose::Command, Serial([3; 8]));
    Identity {
        entity,
        name,
        purpose,
        serial,
        issued: START,
        expires: START + 1,
    }
}

fn issue(ca: &mut Authority, name: &str) -> Result<(RequestSecret, Issued), Error> {
    let secret = RequestSecret::generate(&mut ca.rng);
    let request = secret.request(b"token").verify(b"token")?;
    Ok((
        secret,
        ca.key.issue(&request, &identity(name), &mut ca.rng)?,
    ))
}

#[test]
fn a_request_is_the_same_on_a_retry_and_holds_only_for_its_context() {
    let secret = RequestSecret::generate(&mut seeded(1));
    let request = secret.request(b"token").to_bytes();
    let reloaded = RequestSecret::from_bytes(&secret.to_bytes()[..]).unwrap();
    assert_eq!(reloaded.request(b"token").to_bytes(), request);
    let check = |bytes: &[u8], context: &[u8]| Request::from_bytes(bytes)?.verify(context);
    assert!(check(&request, b"token").is_ok());
    assert!(check(&request, b"other").is_err());
    assert!(damaged(&request).all(|bytes| check(&bytes, b"token").is_err()));
}

#[test]
fn a_holder_accepts_only_its_own_untouched_answer_from_its_own_ca() {
    let mut ca = Authority::new(1);
    let ((secret, issued), (_, other)) = (
        issue(&mut ca, "acme").unwrap(),
        issue(&mut ca, "acme").unwrap(),
    );
    let accept = |bytes: &[u8]| secret.accept(&Issued::from_bytes(bytes)?, &ca.public);
    assert_eq!(
        accept(&issued.to_bytes()).unwrap().certificate().identity(),
        identity("acme")
    );
    assert!(damaged(&issued.to_bytes()).all(|bytes| accept(&bytes).is_err()));
    assert!(accept(&other.to_bytes()).is_err());
    assert!(secret.accept(&issued, &Authority::new(2).public).is_err());
}

#[cfg(feature = "accelerated")]
#[test]
fn both_back_ends_take_the_same_requests_and_issue_the_same_bytes() {
    use gridseal_protocol::curve::Accelerated;

    let (ca, secret) = (Authority::new(1), RequestSecret::generate(&mut seeded(2)));
    let check = |bytes: &[u8], context: &[u8]| {
        Request::from_bytes(bytes)?.verify_with::<Accelerated>(context)
    };
    let portable = secret.request(b"token").to_bytes();
    assert!(check(&portable, b"other").is_err());
    assert!(damaged(&portable).all(|bytes| check(&bytes, b"token").is_err()));

    let (request, identity) = (check(&portable, b"token").unwrap(), identity("acme"));
    let issued = (ca.key).issue_with::<Accelerated>(&request, &identity, &mut seeded(3));
    let accelerated = secret.request_with::<Accelerated>(b"token").unwrap();
    let request = accelerated.verify(b"token").unwrap();
    assert_eq!(issued, ca.key.issue(&request, &identity, &mut seeded(3)));

    let issued = issued.unwrap();
    let unchecked = secret.accept_unchecked::<Accelerated>(&issued).unwrap();
    let checked = secret.accept(&issued, &ca.public).unwrap();
    assert_eq!(unchecked.to_bytes(), checked.to_bytes());
}

#[test]
fn a_name_is_1_to_64_bytes_of_any_text() {
    let mut ca = Authority::new(1);
    for name in ["x", "Zähler 7/β", &"é".repeat(32)] {
        let (_, issued) = issue(&mut ca, name).unwrap();
        assert_eq!(
            Certificate::from_bytes(issued.certificate().as_bytes())
                .unwrap()
                .name(),
            name
        );
    }
    for name in ["", &"x".repeat(65)] {
        assert_eq!(issue(&mut ca, name).err(), Some(Error::BadName));
    }
}

#[test]
fn keys_survive_storage_and_a_mismatched_private_key_does_not() {
    let mut world = World::new();
    let profile = world.enrol(Suite::Laka);
    let (certified, laka) = (profile.credential.certified_key(), profile.laka.unwrap());
    assert_eq!(
        &CertifiedKey::from_trusted_bytes(&certified.to_bytes()).unwrap(),
        certified
    );
    assert_eq!(LakaSecrets::from_bytes(&laka.to_bytes()).unwrap(), laka);
    let master = LakaMaster::from_bytes(&world.master.to_bytes()[..]).unwrap();
    assert_eq!(
        master.derive(profile.handle, certified.certificate().serial()),
        laka
    );
    assert_eq!(
        CaKey::from_bytes(&world.ca.key.to_bytes()[..])
            .unwrap()
            .public_key(),
        world.ca.public
    );

    let mut stored = profile.credential.to_bytes();
    assert_eq!(Credential::from_bytes(&stored).unwrap().to_bytes(), stored);
    *stored.last_mut().unwrap() ^= 1;
    assert_eq!(
        Credential::from_bytes(&stored).err(),
        Some(Error::NotAuthentic("credential"))
    );
}

#[test]
fn debug_output_shows_no_secret() {
    let mut world = World::new();
    let profile = world.enrol(Suite::Laka);
    let shown = format!("{profile:?} {:?} {:?}", world.master, world.ca.key).to_lowercase();
    let secrets: [&[u8]; 6] = [
        &crate::spec::private(&profile.credential),
        &profile.handle.0,
        profile.neighbourhood.as_bytes(),
        &profile.laka.as_ref().unwrap().to_bytes()[33..],
        &world.master.to_bytes()[..],
        &world.ca.key.to_bytes()[..],
    ];
    assert!(shown.contains("flat-12"));
    for secret in secrets {
        assert!(!shown.contains(&hex::encode(secret)) && !shown.contains(&format!("{secret:?}")));
    }
}

#[test]
fn names_and_serials_read_back_from_their_text() {
    for suite in Suite::ALL {
        assert_eq!(suite.to_string().parse(), Ok(suite));
    }
    assert_eq!("tls".parse::<Suite>(), Err(Error::UnknownSuite));
    let serial = Serial([0, 1, 2, 3, 4, 5, 0xab, 0xff]);
    assert_eq!(serial.to_string().parse(), Ok(serial));
    assert!(
        ["ff", "+000000000000001", "0000000000000000f"]
            .iter()
            .all(|text| text.parse::<Serial>().is_err())
    );
}

#[test]
fn a_revocation_list_is_believed_only_untouched_and_from_its_signer() {
    let (key, stranger) = (
        SecretKey::generate(&mut seeded(1)),
        SecretKey::generate(&mut seeded(2)),
    );
    let entry = |byte, drop_after| Revocation {
        serial: Serial([byte; 8]),
        drop_after,
    };
    let list =
        RevocationList::sign(&key, 2, START, [entry(9, 5), entry(1, 5), entry(9, 7)]).unwrap();
    let (bytes, public) = (list.to_bytes(), key.public_key());
    let loaded = RevocationList::from_bytes(&bytes, &public).unwrap();
    assert_eq!(
        (loaded.number(), loaded.issued(), loaded.entries()),
        (2, START, &[entry(1, 5), entry(9, 7)][..])
    );
    assert_eq!(
        [1, 5, 9].map(|byte| loaded.contains(Serial([byte; 8]))),
        [true, false, true]
    );
    assert!(RevocationList::from_bytes(&bytes, &stranger.public_key()).is_err());
    assert!(damaged(&bytes).all(|bytes| RevocationList::from_bytes(&bytes, &public).is_err()));

    let older = RevocationList::sign(&key, 1, START + 1, []).unwrap();
    assert!(list.supersedes(&older) && !older.supersedes(&list) && !list.supersedes(&loaded));
}
