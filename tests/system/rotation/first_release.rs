//! A meter that deals with the registry as the first release does, and so cannot learn new keys.

use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::{
    EnrollRequest, JoinToken, MeterProfile, ProfileRequest, ProfileResponse, RelayRequest, Role,
    Trust,
};
use gridseal_api::{RENEWAL_CONTEXT, hash_secret};
use gridseal_client::{Dialer, NewKeys, Target};
use gridseal_protocol::relay::Asking;
use gridseal_protocol::{Credential, PublicKey};
use prost::Message;
use tonic::transport::Channel;

use crate::support::{Radio, System};

#[derive(Clone)]
pub(super) struct FirstRelease {
    pub(super) token: JoinToken,
    pub(super) credential: Credential,
    pub(super) profile: MeterProfile,
    /// Only the fields that the first release reads.
    trust: Trust,
    new_keys: NewKeys,
}

async fn registry(token: &JoinToken) -> anyhow::Result<EnrollmentServiceClient<Channel>> {
    let registry = Target::only(Role::Registry, &token.address);
    let dialer = Dialer::for_token(token).ignoring_expiry();
    Ok(EnrollmentServiceClient::new(
        dialer.connect(&registry).await?,
    ))
}

impl FirstRelease {
    pub(super) async fn enrolled(system: &System, name: &str) -> Self {
        let token = system.cli("meter add").arg(name).succeeds().await;
        let token: JoinToken = token.parse().unwrap();
        let [keys, new_keys] = [(); 2].map(|()| NewKeys::generate(Role::Meter).unwrap());
        let request = EnrollRequest {
            keys: keys.requests(&hash_secret(&token.secret)).ok(),
            secret: token.secret.clone(),
            ..Default::default()
        };
        let answer = registry(&token).await.unwrap().enroll(request).await;
        let answer = answer.unwrap().into_inner();
        let trust = Trust {
            key_set: 0,
            next: None,
            next_is_active: false,
            ..answer.trust.unwrap()
        };
        Self {
            credential: keys
                .accept(&answer.grant.unwrap(), &trust)
                .unwrap()
                .remove(0),
            profile: answer.profile.unwrap(),
            token,
            trust,
            new_keys,
        }
    }

    /// Asks for its profile and a new certificate, and says whether it got the certificate.
    pub(super) async fn refresh(&mut self) -> anyhow::Result<bool> {
        let body = ProfileRequest {
            revision: self.profile.revision,
            key_request: self.new_keys.requests(RENEWAL_CONTEXT)?.implicit.concat(),
            ..Default::default()
        };
        let key = PublicKey::from_bytes(&self.profile.registry_key)?;
        let asking = Asking::new(
            &self.credential,
            &key,
            &body.encode_to_vec(),
            &mut rand::rng(),
        )?;
        let frame = asking.request().to_vec();
        let answer = registry(&self.token)
            .await?
            .relay(RelayRequest { frame })
            .await?;
        let news = ProfileResponse::decode(&asking.open(&answer.get_ref().frame)?[..])?;
        self.profile = news.profile.unwrap();
        let Some(grant) = news.grant else {
            return Ok(false);
        };
        self.credential = self.new_keys.accept(&grant, &self.trust).unwrap().remove(0);
        self.new_keys = NewKeys::generate(Role::Meter)?;
        Ok(true)
    }

    pub(super) async fn radio(&self) -> Radio {
        let profile = self
            .profile
            .for_client(self.credential.clone(), &self.trust);
        Radio::new(
            profile.unwrap(),
            self.profile.station_address.parse().unwrap(),
        )
        .await
    }
}
