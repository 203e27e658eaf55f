"""The sections "Notation" and "Certificates" of docs/protocol.md."""

import hashlib
import hmac
from dataclasses import dataclass

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, utils
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

PrivateKey = ec.EllipticCurvePrivateKey
PublicKey = ec.EllipticCurvePublicKey

CURVE = ec.SECP256R1()
ORDER = CURVE.group_order
PRIME = 2**256 - 2**224 + 2**192 + 2**96 - 1
TAG = 12


class MeterError(Exception):
    """Something that the user can put right."""


def _label(name: str) -> bytes:
    return f"gridseal/1/{name}".encode()


def _listed(*inputs: bytes) -> bytes:
    return b"".join(len(one).to_bytes(4) + one for one in inputs)


def digest(label: str, *inputs: bytes) -> bytes:
    return hashlib.sha256(_listed(_label(label), *inputs)).digest()


def kdf(label: str, *inputs: bytes, size: int = 32) -> bytes:
    return HKDF(hashes.SHA256(), size, _label(label), b"").derive(_listed(*inputs))


def mac(key: bytes, label: str, *inputs: bytes, size: int) -> bytes:
    return hmac.digest(key, _listed(_label(label), *inputs), "sha256")[:size]


def xor(left: bytes, right: bytes) -> bytes:
    return bytes(a ^ b for a, b in zip(left, right, strict=True))


def seal(key: bytes, header: bytes, text: bytes) -> bytes:
    """The whole frame. The nonce is fixed, so `key` must never seal anything else."""
    cipher = Cipher(algorithms.AES(key), modes.GCM(bytes(12))).encryptor()
    cipher.authenticate_additional_data(header)
    return header + cipher.update(text) + cipher.finalize() + cipher.tag[:TAG]


def unseal(key: bytes, frame: bytes, header: int) -> bytes:
    """The text behind the first `header` bytes. Raises InvalidTag for a forgery."""
    mode = modes.GCM(bytes(12), frame[-TAG:], min_tag_length=TAG)
    cipher = Cipher(algorithms.AES(key), mode).decryptor()
    cipher.authenticate_additional_data(frame[:header])
    return cipher.update(frame[header:-TAG]) + cipher.finalize()


def sign(key: PrivateKey, label: str, *inputs: bytes) -> bytes:
    der = key.sign(_listed(_label(label), *inputs), ec.ECDSA(hashes.SHA256()))
    r, s = utils.decode_dss_signature(der)
    return r.to_bytes(32) + s.to_bytes(32)


def dh(key: PrivateKey, peer: PublicKey) -> bytes:
    return key.exchange(ec.ECDH(), peer)


def compressed(key: PrivateKey) -> bytes:
    return key.public_key().public_bytes(
        serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint
    )


def point(encoded: bytes) -> PublicKey:
    """Raises ValueError unless it is on the curve."""
    return PublicKey.from_encoded_point(CURVE, encoded)


def ephemeral() -> tuple[PrivateKey, bytes]:
    """A fresh scalar, and the x coordinate that travels."""
    key = ec.generate_private_key(CURVE)
    return key, compressed(key)[1:]


@dataclass(frozen=True)
class Certificate:
    encoded: bytes

    def __post_init__(self) -> None:
        data = self.encoded
        if len(data) < 28 or data[0] != 1 or len(data) != 28 + data[27] + 33:
            raise MeterError("a certificate is malformed")

    @property
    def entity(self) -> int:
        return self.encoded[1]

    @property
    def purpose(self) -> int:
        return self.encoded[2]

    @property
    def serial(self) -> bytes:
        return self.encoded[3:11]

    @property
    def expires(self) -> int:
        return int.from_bytes(self.encoded[19:27])

    def public_key(self, issuing_key: bytes) -> PublicKey:
        """Q = C + h·PK"""
        identity, c = self.encoded[:-33], self.encoded[-33:]
        h = int.from_bytes(digest("certificate", identity, c)) % ORDER
        total, power = _affine(c), _affine(issuing_key)
        while h:
            if h & 1:
                total = _add(total, power)
            power, h = _add(power, power), h >> 1
        return ec.EllipticCurvePublicNumbers(*total, CURVE).public_key()


def _affine(encoded: bytes) -> tuple[int, int]:
    numbers = point(encoded).public_numbers()
    return numbers.x, numbers.y


def _add(p: tuple[int, int], q: tuple[int, int]) -> tuple[int, int]:
    """`cryptography` cannot add points. Not constant-time: for public values only."""
    (x1, y1), (x2, y2) = p, q
    if p == q:
        slope = 3 * (x1 * x1 - 1) * pow(2 * y1, -1, PRIME)
    else:
        slope = (y2 - y1) * pow(x2 - x1, -1, PRIME)
    x3 = (slope * slope - x1 - x2) % PRIME
    return x3, (slope * (x1 - x3) - y1) % PRIME
