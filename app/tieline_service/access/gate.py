"""Turns a presented secret into a grant, and ends connections whose grant has lapsed."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress

from tieline_service.access.tokens import Grant, Token, TokenStore, digest_of
from tieline_service.errors import StoreError, Unauthorized

_EVERYTHING = Grant("admin")
_REVIEW_SECONDS = 1.0


class Gate:
    def __init__(self, store: TokenStore, may_be_open: bool) -> None:
        self._store = store
        self._open = may_be_open
        self._tokens: Sequence[Token] = ()
        self._in_force: Mapping[str, Token] = {}
        self._watched: dict[asyncio.Future[None], str | None] = {}

    async def is_open(self) -> bool:
        """Whether no token is needed. Revoking the last token does not open the service again."""
        await self._refresh()
        return self._open

    async def admit(self, secret: str | None) -> Grant:
        await self._refresh()
        return self.grant(secret)

    async def watch(self, secret: str | None) -> None:
        """Waits until the secret no longer admits, and then raises Unauthorized."""
        self.grant(secret)
        lapse = asyncio.get_running_loop().create_future()
        self._watched[lapse] = secret
        try:
            await lapse
        finally:
            del self._watched[lapse]

    async def review_forever(self) -> None:
        reviewed = self._tokens
        while True:
            await asyncio.sleep(_REVIEW_SECONDS)
            with suppress(StoreError):
                await self._refresh()
            if self._tokens != reviewed:
                reviewed = self._tokens
                self._end_lapsed()

    def _end_lapsed(self) -> None:
        for lapse, secret in self._watched.items():
            try:
                self.grant(secret)
            except Unauthorized as error:
                if not lapse.done():
                    lapse.set_exception(error)

    async def _refresh(self) -> None:
        tokens = await self._store.tokens()
        if tokens is not self._tokens:
            self._tokens = tokens
            self._in_force = {token.digest: token for token in tokens if not token.revoked}
            self._open = self._open and not tokens

    def grant(self, secret: str | None) -> Grant:
        """Like `admit`, but at once, from the tokens as they were at most a second ago."""
        token = self.token(secret)
        return token.grant if token else _EVERYTHING

    def token(self, secret: str | None) -> Token | None:
        """None while the service is open, and needs no token."""
        if self._open:
            return None
        if not secret:
            raise Unauthorized("Authorization: a token is needed. Send it as 'Authorization: Bearer TOKEN'.")
        if (token := self._in_force.get(digest_of(secret))) is None:
            raise Unauthorized("token: unknown or revoked. Get a new one from `tieline token create`.")
        return token
