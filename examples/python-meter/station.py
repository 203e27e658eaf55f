"""The sections "Time", "peas" and "Records" of docs/protocol.md, over UDP."""

import hmac
import random
import socket
import time
from collections.abc import Callable
from contextlib import suppress

from cryptography.exceptions import InvalidTag

from enrolment import Profile
from notation import MeterError, dh, digest, ephemeral, kdf, mac, point, seal, unseal, xor

WAITS = (0.4, 0.8, 1.6)
FRESH_SECONDS = 30


class Station:
    """The meter's conversation with its station."""

    def __init__(self, profile: Profile, patience: float) -> None:
        self._profile = profile
        self._patience = patience
        family, kind, _, _, address = socket.getaddrinfo(
            *profile.station_address, type=socket.SOCK_DGRAM
        )[0]
        self._socket = socket.socket(family, kind)
        self._socket.connect(address)
        # Like a meter without a battery, this one has only a counter and must ask the time.
        self._epoch = 0.0
        self._chain: bytes | None = None

    def deliver(self, payload: bytes) -> bytes:
        """Returns the ack's payload, once this one is on the station's disk."""
        deadline = time.monotonic() + self._patience
        while time.monotonic() < deadline:
            if self._chain is None and self._ask_time():
                self._chain = self._handshake()
            if self._chain is not None and (ack := self._record(self._chain, payload)) is not None:
                return ack
        raise MeterError("the station does not answer")

    def _now(self) -> int:
        return int(self._epoch + time.monotonic())

    def _ask_time(self) -> bool:
        profile = self._profile
        e, big_e = ephemeral()
        es = dh(e, profile.time_key)
        ask = b"\x22" + big_e
        ask += mac(profile.neighbourhood_key, "time/filter", ask, profile.time.serial, size=4)
        asked = time.monotonic()

        def read(answer: bytes) -> bytes | None:
            if len(answer) != 29 or answer[0] != 0x23 or time.monotonic() - asked > 5:
                return None
            return unseal(kdf("time/answer", es, big_e, answer[1:9]), answer, 9)

        told = self._exchange(ask, read)
        if told is not None:
            self._epoch = int.from_bytes(told) - time.monotonic()
        return told is not None

    def _handshake(self) -> bytes | None:
        """The first chain key of a new session."""
        profile = self._profile
        if self._now() >= min(profile.certificate.expires, profile.station.expires):
            raise MeterError("a certificate has expired, and this example does not renew")
        e, big_e = ephemeral()
        es = dh(e, profile.station_key)
        t1 = (self._now() % 2**32).to_bytes(4)
        proved = (big_e, t1, profile.handle, profile.certificate.serial)
        start = b"\x24" + big_e + t1
        start += xor(profile.handle, kdf("peas/mask", es, big_e, size=8))
        start += mac(kdf("peas/start-key", es), "peas/start", *proved, size=8)
        start += mac(profile.neighbourhood_key, "peas/filter", start, size=4)

        def transcript(reply: bytes) -> bytes:
            certificates = profile.certificate.encoded, profile.station.encoded
            return digest("peas/transcript", *certificates, start, reply)

        def read(reply: bytes) -> bytes | None:
            if len(reply) != 45 or reply[0] != 0x25:
                return None
            ahead = (int.from_bytes(reply[33:37]) - self._now() + 2**31) % 2**32 - 2**31
            if abs(ahead) > FRESH_SECONDS:
                return None
            big_f = point(b"\x02" + reply[1:33])
            shared = es, dh(profile.key, big_f), dh(e, big_f)
            key = kdf("peas/reply-key", *shared)
            expected = mac(key, "peas/reply", transcript(reply[:37]), size=8)
            if not hmac.compare_digest(reply[37:], expected):
                return None
            return kdf("peas/session", *shared, transcript(reply))

        return self._exchange(start, read)

    def _record(self, chain: bytes, payload: bytes) -> bytes | None:
        """The ack's payload. Without an ack the session is over: its key has sealed once."""
        step = kdf("record/step", chain, size=104)
        locator, uplink, downlink, following = step[:8], step[8:40], step[40:72], step[72:]

        def read(ack: bytes) -> bytes | None:
            if not 13 <= len(ack) <= 116 or ack[0] != 0x21:
                return None
            return unseal(downlink, ack, 1)

        answer = self._exchange(seal(uplink, b"\x20" + locator, payload), read)
        self._chain = None if answer is None else following
        return answer

    def _exchange(self, frame: bytes, read: Callable[[bytes], bytes | None]) -> bytes | None:
        """Repeats the identical bytes until `read` takes an answer. All else is ignored."""
        for wait in WAITS:
            with suppress(ConnectionRefusedError):
                self._socket.send(frame)
            until = time.monotonic() + wait * random.uniform(0.75, 1.25)
            while (left := until - time.monotonic()) > 0:
                self._socket.settimeout(left)
                with suppress(TimeoutError, ConnectionRefusedError, InvalidTag, ValueError):
                    if (result := read(self._socket.recv(256))) is not None:
                        return result
        return None
