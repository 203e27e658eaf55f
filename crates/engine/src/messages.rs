//! What a meter and the registry say to each other. The protos of the same names explain each field.

use alloc::string::String;
use alloc::vec::Vec;

use gridseal_protocol::trust;

message! {
    pub(crate) struct EnrollResponse {
        2 => pub(crate) grant: Option<Grant>,
        3 => pub(crate) trust: Option<Trust>,
        5 => pub(crate) profile: Option<MeterProfile>,
    }
}

message! {
    pub(crate) struct ProfileRequest {
        1 => pub(crate) revision: u64,
        2 => pub(crate) key_request: Vec<u8>,
        20 => pub(crate) can_seal: bool,
        21 => pub(crate) series: u64,
        22 => pub(crate) counts: Vec<SeriesCount>,
        40 => pub(crate) trust_step: Option<u64>,
    }
}

message! {
    pub(crate) struct SeriesCount {
        1 => pub(crate) series: u64,
        2 => pub(crate) items: u32,
    }
}

message! {
    pub(crate) struct ProfileResponse {
        1 => pub(crate) profile: Option<MeterProfile>,
        2 => pub(crate) grant: Option<Grant>,
        3 => pub(crate) time: u64,
        40 => pub(crate) trust: Option<Trust>,
    }
}

message! {
    pub(crate) struct Grant {
        2 => pub(crate) implicit: Vec<Vec<u8>>,
        3 => pub(crate) issued_at: u64,
        4 => pub(crate) expires_at: u64,
    }
}

message! {
    pub(crate) struct MeterProfile {
        1 => pub(crate) revision: u64,
        2 => pub(crate) handle: Vec<u8>,
        3 => pub(crate) provider: String,
        4 => pub(crate) station_address: String,
        5 => pub(crate) station_certificate: Vec<u8>,
        6 => pub(crate) time_certificate: Vec<u8>,
        7 => pub(crate) neighbourhood_key: Vec<u8>,
        8 => pub(crate) laka_secrets: Vec<u8>,
        9 => pub(crate) registry_key: Vec<u8>,
        10 => pub(crate) standby: Option<StationAccess>,
        20 => pub(crate) series: Vec<MeterSeries>,
    }
}

message! {
    pub(crate) struct StationAccess {
        1 => pub(crate) station_address: String,
        2 => pub(crate) station_certificate: Vec<u8>,
        3 => pub(crate) time_certificate: Vec<u8>,
        4 => pub(crate) neighbourhood_key: Vec<u8>,
        5 => pub(crate) laka_secrets: Vec<u8>,
    }
}

message! {
    #[derive(PartialEq)]
    pub(crate) struct MeterSeries {
        1 => pub(crate) id: u64,
        2 => pub(crate) provider_key: Vec<u8>,
        3 => pub(crate) takes_before: u64,
        4 => pub(crate) closed: bool,
        5 => pub(crate) dropped: bool,
        6 => pub(crate) redirected: bool,
    }
}

message! {
    pub(crate) struct Trust {
        1 => pub(crate) x509_root: Vec<u8>,
        2 => pub(crate) issuing_key: Vec<u8>,
        3 => pub(crate) revocation_key: Vec<u8>,
        4 => pub(crate) grace_seconds: u64,
        40 => pub(crate) key_set: u32,
        41 => pub(crate) next: Option<KeySet>,
        42 => pub(crate) next_is_active: bool,
    }
}

message! {
    pub(crate) struct KeySet {
        1 => number: u32,
        2 => x509_root: Vec<u8>,
        3 => issuing_key: Vec<u8>,
        4 => revocation_key: Vec<u8>,
        5 => endorsement: Vec<u8>,
    }
}

impl Trust {
    pub(crate) fn rules(&self) -> trust::Trust<'_> {
        trust::Trust {
            oldest: trust::KeySet {
                number: self.key_set,
                x509_root: &self.x509_root,
                issuing_key: &self.issuing_key,
                revocation_key: &self.revocation_key,
            },
            next: self.next.as_ref().map(|next| trust::Successor {
                keys: trust::KeySet {
                    number: next.number,
                    x509_root: &next.x509_root,
                    issuing_key: &next.issuing_key,
                    revocation_key: &next.revocation_key,
                },
                endorsement: &next.endorsement,
                is_active: self.next_is_active,
            }),
        }
    }
}
