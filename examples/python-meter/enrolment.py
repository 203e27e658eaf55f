"""The section "Enrolment" of docs/protocol.md: from a join token to a stored profile."""

import base64
import hashlib
import socket
import struct
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import h2.config
import h2.connection
import h2.events
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from OpenSSL import SSL

from encoding import Message, field
from notation import (
    CURVE,
    ORDER,
    Certificate,
    MeterError,
    PrivateKey,
    PublicKey,
    compressed,
    sign,
)
from storage import store

STATIONS = (2, 3)
PEAS, TIME = 1, 16
TIMEOUT = 30
MAX_ANSWER = 1 << 16


@dataclass(frozen=True)
class Series:
    id: int
    provider_key: bytes


@dataclass(frozen=True, repr=False)
class Profile:
    key: PrivateKey
    certificate: Certificate
    handle: bytes
    neighbourhood_key: bytes
    station_address: tuple[str, int]
    station: Certificate
    station_key: PublicKey
    time: Certificate
    time_key: PublicKey
    # None if the services cannot carry sealed items.
    series: Series | None


def enrol(directory: Path, text: str) -> None:
    if (directory / "enrolment").exists():
        raise MeterError(f"{directory} is enrolled already")
    if not text.startswith("gs1_"):
        raise MeterError("a join token begins with gs1_")
    token = Message(base64.urlsafe_b64decode(text[4:] + "=="))
    address, fingerprint, secret = token[1].decode(), token[2], token[3]

    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    k, request = _request(directory / "request", hashlib.sha256(secret).digest())
    with socket.create_connection(_host_and_port(address), TIMEOUT) as stream:
        tls = _connect(stream, fingerprint)
        keys, can_seal = field(2, field(2, request)), field(20, True)
        answer = _call(tls, address, field(1, secret) + keys + can_seal)
    _accept(k, answer)
    store(directory / "enrolment", answer)


def load(directory: Path) -> Profile:
    if not (directory / "enrolment").exists():
        raise MeterError(f"{directory} is not enrolled")
    k = int.from_bytes((directory / "request").read_bytes()[32:64])
    return _accept(k, (directory / "enrolment").read_bytes())


def _request(path: Path, context: bytes) -> tuple[int, bytes]:
    """k and its request. Both are stored first, since a repeat must be the identical bytes."""
    if not path.exists() or path.read_bytes()[:32] != context:
        key = ec.generate_private_key(CURVE)
        request = compressed(key) + sign(key, "request", compressed(key), context)
        store(path, context + key.private_numbers().private_value.to_bytes(32) + request)
    stored = path.read_bytes()
    return int.from_bytes(stored[32:64]), stored[64:]


def _accept(k: int, answer: bytes) -> Profile:
    response = Message(answer)
    granted, issuing_key = Message(response[2])[2], Message(response[3])[2]
    certificate, r = Certificate(granted[:-32]), int.from_bytes(granted[-32:])
    if certificate.purpose != PEAS:
        raise MeterError("this meter speaks only peas: add it with --suite peas")
    key = ec.derive_private_key((k + r) % ORDER, CURVE)
    if key.public_key() != certificate.public_key(issuing_key):
        raise MeterError("the certificate does not match the private key")
    profile = Message(response[5])
    station, time = Certificate(profile[5]), Certificate(profile[6])
    for shown, purpose in ((station, PEAS), (time, TIME)):
        if shown.entity not in STATIONS or shown.purpose != purpose:
            raise MeterError("the profile has a certificate for something else")
    series = None
    if 20 in profile:
        last = Message(profile[20])
        series = Series(last.integers[1], last[2])
    return Profile(
        key=key,
        certificate=certificate,
        handle=profile[2],
        neighbourhood_key=profile[7],
        station_address=_host_and_port(profile[4].decode()),
        station=station,
        station_key=station.public_key(issuing_key),
        time=time,
        time_key=time.public_key(issuing_key),
        series=series,
    )


def _connect(stream: socket.socket, fingerprint: bytes) -> SSL.Connection:
    """TLS to the registry that the token names. Nothing is sent before the checks."""
    context = SSL.Context(SSL.TLS_CLIENT_METHOD)
    context.set_min_proto_version(SSL.TLS1_3_VERSION)
    context.set_alpn_protos([b"h2"])
    # pyOpenSSL wants a blocking socket, so the kernel keeps the time.
    stream.setblocking(True)
    patience = struct.pack("ll", TIMEOUT, 0)
    stream.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, patience)
    tls = SSL.Connection(context, stream)
    tls.set_connect_state()
    tls.do_handshake()

    chain = tls.get_peer_cert_chain(as_cryptography=True)
    if not chain or chain[-1].fingerprint(hashes.SHA256()) != fingerprint:
        raise MeterError("the server's root is not the one that the token names")
    try:
        chain[0].verify_directly_issued_by(chain[-1])
        names = chain[0].extensions.get_extension_for_class(x509.SubjectAlternativeName)
    except (InvalidSignature, ValueError, x509.ExtensionNotFound) as error:
        raise MeterError("the server's certificate is not from that root") from error
    uris = names.value.get_values_for_type(x509.UniformResourceIdentifier)
    if not any(uri.startswith("spiffe://gridseal/registry/") for uri in uris):
        raise MeterError("the server is not the registry")
    return tls


def _call(tls: SSL.Connection, address: str, request: bytes) -> bytes:
    """One unary gRPC call."""
    http = h2.connection.H2Connection(h2.config.H2Configuration(client_side=True))
    http.initiate_connection()
    headers = {
        ":method": "POST",
        ":scheme": "https",
        ":authority": address,
        ":path": "/gridseal.v1.EnrollmentService/Enroll",
        "content-type": "application/grpc",
        "te": "trailers",
    }
    http.send_headers(1, list(headers.items()))
    http.send_data(1, b"\x00" + len(request).to_bytes(4) + request, end_stream=True)
    body, status = b"", dict[bytes, bytes]()
    while b"grpc-status" not in status:
        if outgoing := http.data_to_send():
            tls.sendall(outgoing)
        for event in http.receive_data(tls.recv(16384)):
            match event:
                case h2.events.DataReceived() if len(body) < MAX_ANSWER:
                    body += event.data
                case h2.events.ResponseReceived() | h2.events.TrailersReceived():
                    status.update(event.headers)
                case h2.events.DataReceived() | h2.events.StreamReset():
                    raise MeterError("the registry's answer is unusable")
    if status[b"grpc-status"] != b"0":
        reason = unquote(status.get(b"grpc-message", b"no reason given"))
        raise MeterError(f"the registry refused: {reason}")
    return body[5:]


def _host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)
