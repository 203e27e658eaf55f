//! The protobuf in the protocol's test vectors is what the generated code and the client make of it.

use gridseal_api::v1::{
    EnrollRequest, EnrollResponse, Grant, JoinToken, ProfileRequest, ProfileResponse, Role, Trust,
};
use gridseal_api::{RENEWAL_CONTEXT, hash_secret};
use gridseal_client::NewKeys;
use gridseal_protocol::Credential;
use prost::Message;
use serde_json::Value;

fn vector(section: &str, name: &str) -> Vec<u8> {
    let vectors = include_str!("../../crates/protocol/vectors.json");
    let vectors: Value = serde_json::from_str(vectors).unwrap();
    hex::decode(vectors[section][name].as_str().unwrap()).unwrap()
}

/// It must have no field that the protos lack.
fn message<M: Message + Default>(section: &str, name: &str) -> M {
    let bytes = vector(section, name);
    let message = M::decode(&bytes[..]).unwrap();
    assert_eq!(message.encode_to_vec(), bytes);
    message
}

/// The section's `k`, as the client stores it.
fn keys(section: &str) -> NewKeys {
    NewKeys::decode(&[vec![3 << 3 | 2, 32], vector(section, "k")].concat()[..]).unwrap()
}

fn accept(section: &str, grant: &Grant, trust: &Trust) -> Credential {
    let credential = keys(section).accept(grant, trust).unwrap().remove(0);
    assert!(credential.to_bytes().ends_with(&vector(section, "d")));
    credential
}

#[test]
fn the_enrolment_leads_from_its_token_to_a_usable_profile() {
    let text = String::from_utf8(vector("enrolment", "token")).unwrap();
    let token: JoinToken = text.parse().unwrap();
    let root = vector("enrolment", "x509_root");
    let made = JoinToken {
        secret: vector("enrolment", "secret"),
        ..JoinToken::generate(Role::Meter, "registry.example:7401", &root)
    };
    assert_eq!(made.to_text(), text);
    assert_eq!(token, message("enrolment", "JoinToken"));

    let requests = keys("enrolment").requests(&hash_secret(&token.secret));
    let request = EnrollRequest {
        secret: token.secret.clone(),
        keys: Some(requests.unwrap()),
        can_seal: true,
        follows_rotation: true,
        ..Default::default()
    };
    assert_eq!(request, message("enrolment", "EnrollRequest"));

    let response: EnrollResponse = message("enrolment", "EnrollResponse");
    let trust = response.trust.unwrap();
    assert_eq!(trust.x509_root, root);
    let credential = accept("enrolment", &response.grant.unwrap(), &trust);
    assert_eq!(credential.certificate().name(), response.name);
    let profile = response.profile.unwrap().for_client(credential, &trust);
    assert_eq!(profile.unwrap().station.certificate().name(), "north");
}

#[test]
fn the_renewal_asks_as_that_meter_would_and_gets_a_certificate() {
    let enrolled: EnrollResponse = message("enrolment", "EnrollResponse");
    let (trust, profile) = (enrolled.trust.unwrap(), enrolled.profile.unwrap());
    let requests = keys("renewal").requests(RENEWAL_CONTEXT).unwrap();
    let request = ProfileRequest {
        revision: profile.revision,
        key_request: requests.implicit.concat(),
        can_seal: true,
        series: profile.series[0].id,
        counts: Vec::new(),
        trust_step: Some(trust.step()),
    };
    assert_eq!(request, message("renewal", "request_body"));
    assert_eq!(profile.registry_key, vector("renewal", "Q_r"));

    let response: ProfileResponse = message("renewal", "answer_body");
    let renewed = accept("renewal", &response.grant.unwrap(), &trust);
    assert_eq!(renewed.certificate().issued(), response.time);
    assert_eq!(response.profile, Some(profile));
}
