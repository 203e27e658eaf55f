//! The ways in which meters' frames arrive. Each passes them to `Meters::receive`.

pub(crate) mod grpc;
pub(crate) mod serial;
pub(crate) mod udp;
