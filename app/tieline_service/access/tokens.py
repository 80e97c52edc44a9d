"""Tokens and what they grant. Only a hash of the secret is ever stored."""

import hashlib
import secrets
import time
from collections.abc import Collection, Sequence
from typing import Literal, Protocol

import msgspec

from tieline_service.errors import Forbidden, Invalid
from tieline_service.names import TOPICS, check_plant_id

Role = Literal["admin", "operator", "ingest", "read"]

# The roles whose rights each role has.
_RIGHTS: dict[Role, tuple[Role, ...]] = {
    "admin": ("admin", "operator", "ingest", "read"),
    "operator": ("operator", "read"),
    "ingest": ("ingest",),
    "read": ("read",),
}


class Grant(msgspec.Struct, frozen=True):
    """A role, limited to some plants and topics. An empty limit means all of them."""

    role: Role
    plants: tuple[str, ...] = ()
    topics: tuple[str, ...] = ()

    def check(self) -> None:
        for plant_id in self.plants:
            check_plant_id(plant_id)
        if self.topics and self.role != "read":
            raise Invalid("topic: only a read token can be limited to topics. Use --role read.")
        for topic in set(self.topics) - set(TOPICS):
            raise Invalid(f"topic: there is no {topic!r}. Choose among {', '.join(TOPICS)}.")

    def acts_as(self, role: Role) -> bool:
        return role in _RIGHTS[self.role]

    def covers(self, plant_id: str) -> bool:
        return not self.plants or plant_id in self.plants

    @property
    def reads_everything(self) -> bool:
        """Whether it may see the model and every topic of the plants that it covers."""
        return self.role != "ingest" and not self.topics

    def require(self, role: Role | None, plant_id: str | None = None, topics: Collection[str] = ()) -> None:
        if role is not None and not self.acts_as(role):
            raise Forbidden(
                f"token: this needs the role {role}, and yours has {self.role}. Use another token."
            )
        if plant_id is not None and not self.covers(plant_id):
            raise Forbidden(f"token: yours does not cover the plant {plant_id!r}. Ask for one that does.")
        if self.topics and not set(topics) <= set(self.topics):
            raise Forbidden(f"token: yours may read only {', '.join(self.topics)}. Ask for those topics.")


class Token(msgspec.Struct, frozen=True):
    id: str
    digest: str
    name: str
    grant: Grant
    created: float
    revoked: bool = False
    created_by: str | None = None
    revoked_by: str | None = None
    revoked_at: float | None = None


class TokenStore(Protocol):
    async def tokens(self) -> Sequence[Token]:
        """Every token, revoked ones too. Called for each request, so a back end caches it."""

    async def put_token(self, token: Token) -> None:
        """Adds the token, or replaces the one with its id."""

    async def close(self) -> None: ...


def digest_of(secret: str) -> str:
    # A secret is 256 random bits, so a fast hash is as safe as a slow one.
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def issue(name: str, grant: Grant, by: str | None = None) -> tuple[Token, str]:
    """A new token and its secret. `by` is who makes it."""
    token_id = secrets.token_hex(4)
    secret = f"tl_{token_id}_{secrets.token_urlsafe(32)}"
    return Token(token_id, digest_of(secret), name, grant, time.time(), created_by=by), secret
