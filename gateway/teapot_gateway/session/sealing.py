"""Encrypts what is kept outside this process, so that a copy of Valkey's data holds no token."""

import json
import os
from contextlib import suppress
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

MIN_SECRET_LENGTH = 32

_FORMAT = b"\x01"
_NONCE_END = 13


class Sealer:
    """Format 1: the byte 1, a 12-byte nonce, then JSON under AES-256-GCM.

    `place` is authenticated too, so that a value copied to another key, or used for another purpose, does not open.
    """

    def __init__(self, secret: str, issuer: str) -> None:
        self._issuer = issuer
        self._ciphers = [self._cipher_of(secret)]

    def also_open_with(self, secret: str) -> None:
        """For a change of key. Only the first key ever seals."""
        self._ciphers.append(self._cipher_of(secret))

    def _cipher_of(self, secret: str) -> AESGCM:
        if len(secret) < MIN_SECRET_LENGTH:
            raise ValueError(f"must hold at least {MIN_SECRET_LENGTH} random characters")
        # Under another issuer, old sessions do not open: their tokens would be refused by every service.
        derivation = HKDF(SHA256(), 32, salt=None, info=f"teapot login {self._issuer}".encode())
        return AESGCM(derivation.derive(secret.encode()))

    def seal(self, place: str, value: dict[str, Any]) -> bytes:
        nonce = os.urandom(12)
        return _FORMAT + nonce + self._ciphers[0].encrypt(nonce, json.dumps(value).encode(), place.encode())

    def open(self, place: str, sealed: bytes) -> dict[str, Any] | None:
        for cipher in self._ciphers if sealed.startswith(_FORMAT) else ():
            with suppress(InvalidTag, ValueError):
                return dict(json.loads(cipher.decrypt(sealed[1:_NONCE_END], sealed[_NONCE_END:], place.encode())))
        return None
