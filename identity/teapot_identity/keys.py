"""The keys that sign internal tokens. A key is published before it signs, and until its last token has expired."""

import base64
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any, Literal

import jwt
from cryptography.fernet import Fernet, InvalidToken
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from jwt.algorithms import ECAlgorithm
from pydantic import BaseModel, Field
from pymongo.asynchronous.database import AsyncDatabase

from teapot_guard import thumbprint
from teapot_identity.lifetimes import MAX_INSIDE_SECONDS
from teapot_runtime.problems import Problem, unavailable
from teapot_runtime.token_exchange.client import INTERNAL_TOKEN_ALGORITHM, INTERNAL_TOKEN_TYPE
from teapot_service.database import Collection, Database, Document, readable

VERSION = 1
MAX_KEYS = 50
# A guard fetches on an unknown key unless it has fetched within the last second. After this lead, any fetch that recent
# has seen the new key.
LEAD_SECONDS = 3
RELOAD_SECONDS = 1
KEPT_SECONDS = MAX_INSIDE_SECONDS + 60


class KeyView(BaseModel):
    kid: str
    state: Literal["next", "signing", "retiring"]
    signs_from: datetime
    signs_until: datetime | None = Field(None, description="Null while it has no successor.")
    published_until: datetime | None = Field(None, description="By then the last token that it signed has expired.")


@dataclass(frozen=True)
class _Key:
    kid: str
    signs_from: float
    public: dict[str, Any]
    private: ec.EllipticCurvePrivateKey = field(repr=False)


class Keys:
    """Kept in the database, so replicas share them; encrypted, so a copy of the database cannot make tokens."""

    def __init__(self, database: Database, secret: str) -> None:
        self._database = database
        derived = HKDF(hashes.SHA256(), 32, salt=None, info=b"teapot inside keys").derive(secret.encode())
        self._cipher = Fernet(base64.urlsafe_b64encode(derived))
        self._keys: list[_Key] = []  # oldest first
        self._loaded_at = float("-inf")
        database.prepare_with(self._add_first)

    async def sign(self, claims: dict[str, Any]) -> str:
        if time.monotonic() - self._loaded_at > RELOAD_SECONDS:
            await self._load(self._database["keys"])
        key = self._signing()
        return jwt.encode(claims, key.private, INTERNAL_TOKEN_ALGORITHM, {"typ": INTERNAL_TOKEN_TYPE, "kid": key.kid})

    async def key_set(self) -> dict[str, Any]:
        await self._load(self._database["keys"])
        usage = {"use": "sig", "alg": INTERNAL_TOKEN_ALGORITHM}
        return {"keys": [key.public | usage | {"kid": key.kid} for key in self._keys]}

    async def views(self) -> list[KeyView]:
        await self._load(self._database["keys"])
        signing = self._signing()
        ends = {key.kid: successor.signs_from for key, successor in pairwise(self._keys)}
        return [
            KeyView(
                kid=key.kid,
                state="signing" if key is signing else "next" if key.signs_from > signing.signs_from else "retiring",
                signs_from=datetime.fromtimestamp(key.signs_from, UTC),
                signs_until=datetime.fromtimestamp(ends[key.kid], UTC) if key.kid in ends else None,
                published_until=datetime.fromtimestamp(ends[key.kid] + KEPT_SECONDS, UTC) if key.kid in ends else None,
            )
            for key in reversed(self._keys)
        ]

    async def rotate(self) -> KeyView:
        keys = self._database["keys"]
        await self._load(keys)
        if len(self._keys) >= MAX_KEYS:
            raise Problem(
                409, "too_many_keys", f"{MAX_KEYS} keys are in use. One retires {KEPT_SECONDS} s after its time."
            )
        return await self._add(keys, time.time() + LEAD_SECONDS)

    async def tidy(self) -> float:
        """Delete the keys whose tokens have all expired. Returns the newest key's age in seconds."""
        keys = self._database["keys"]
        await self._load(keys)
        for key, successor in pairwise(self._keys):
            if successor.signs_from + KEPT_SECONDS < time.time():
                await keys.delete_one({"_id": key.kid})
        return time.time() - self._keys[-1].signs_from

    def _signing(self) -> _Key:
        return next((key for key in reversed(self._keys) if key.signs_from <= time.time()), self._keys[0])

    async def _add_first(self, database: AsyncDatabase[Document]) -> None:
        # Also after the secret has changed: that is how to be rid of keys that have leaked.
        if not any(map(self._decrypted, await database["keys"].find().to_list())):
            await self._add(database["keys"], time.time())

    async def _add(self, keys: Collection, signs_from: float) -> KeyView:
        private = ec.generate_private_key(ec.SECP256R1())
        kid = thumbprint(ECAlgorithm.to_jwk(private.public_key(), as_dict=True))
        der = private.private_bytes(
            serialization.Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        encrypted = self._cipher.encrypt(der).decode()
        await keys.insert_one({"_id": kid, "version": VERSION, "signs_from": signs_from, "private": encrypted})
        return KeyView(kid=kid, state="next", signs_from=datetime.fromtimestamp(signs_from, UTC))

    async def _load(self, keys: Collection) -> None:
        known = {key.kid: key for key in self._keys}
        documents = await keys.find().sort("signs_from").to_list()
        usable = [key for document in documents if (key := known.get(document["_id"]) or self._decrypted(document))]
        if not usable:
            raise unavailable("no_signing_key", "The database holds no signing key. A restart makes one.")
        self._keys, self._loaded_at = usable, time.monotonic()

    def _decrypted(self, document: Document) -> _Key | None:
        """The public half is derived, not stored: whoever can write to the database cannot slip in a key."""
        try:
            der = self._cipher.decrypt(readable(document, VERSION)["private"])
        except InvalidToken:
            return None
        private = serialization.load_der_private_key(der, password=None)
        if not isinstance(private, ec.EllipticCurvePrivateKey):
            return None
        public = ECAlgorithm.to_jwk(private.public_key(), as_dict=True)
        return _Key(document["_id"], document["signs_from"], public, private)
