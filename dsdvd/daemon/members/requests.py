"""Requests between members: one to a connection, with both ends' certificates checked."""

import asyncio
import os
import socket
import ssl
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeAlias

from dsdvd.daemon.logs import log
from dsdvd.daemon.members.channel import Body, Channel, RequestError
from dsdvd.daemon.members.listeners import connect
from dsdvd.daemon.survey.sockets import path_to
from dsdvd.daemon.views import DaemonView
from dsdvd.members.identity import Credentials, Member
from dsdvd.members.settings import Settings
from dsdvd.protocol.addresses import Address, family_of, is_link_local
from dsdvd.text import clean

Handler: TypeAlias = Callable[[Member, Body], Awaitable[Body]]

_HANDSHAKE_TIME, _SERVING_TIME = 15.0, 60.0
_OVERHEAD = 160  # With each write go TCP's headers, and about one bare segment.
_NOT_A_MEMBER = "its certificate is not from this mesh's owner"


class Contact(NamedTuple):
    """A member that has just spoken, and which settings it said that it has."""

    member: Member
    address: Address
    link: str | None
    digest: bytes


class Requests:
    def __init__(
        self,
        daemon: DaemonView,
        settings: Callable[[], Settings],
        on_contact: Callable[[Contact], None],
    ) -> None:
        self.handlers: dict[str, Handler] = {}
        self._shut_out = False
        self._daemon, self._settings, self._on_contact = daemon, settings, on_contact
        self._contexts: dict[bool, ssl.SSLContext] = {}

    def use(self, credentials: Credentials) -> None:
        self._contexts = {server: credentials.context(server=server) for server in (False, True)}

    def may_use(self, member: Member, address: Address) -> bool:
        return address in member.addresses or not self._settings().holder(address)

    async def ask(
        self, address: Address, name: str, body: Body, timeout: float, link: str | None = None
    ) -> tuple[Contact, Body]:
        try:
            async with asyncio.timeout(timeout):
                with await connect(address, link, self._source(address, link)) as sock:
                    return await self._ask(sock, address, link, {"ask": name, "body": body})
        except ssl.SSLCertVerificationError:
            raise RequestError("stranger", _NOT_A_MEMBER) from None
        except ssl.SSLError:
            raise RequestError("stranger", "it does not speak this mesh's TLS") from None
        except ConnectionRefusedError:
            raise RequestError("closed", "it is not private, or its dsdvd is stopped") from None
        except TimeoutError:
            raise RequestError("unreachable", f"it did not answer within {timeout:g} s") from None
        except OSError as error:
            cause = os.strerror(error.errno).lower() if error.errno else "it hung up"
            raise RequestError("unreachable", f"the connection failed: {cause}") from None

    async def _ask(
        self, sock: socket.socket, address: Address, link: str | None, request: Body
    ) -> tuple[Contact, Body]:
        channel = Channel(sock, self._contexts[False], partial(self._charge, address, link))
        peer = await channel.shake_hands()
        self._refuse_expelled(peer)
        if not (link or self.may_use(peer, address)):
            raise RequestError("wrong-address", f"{peer} answered, and that is not its address")
        await channel.send(request | {"has": self._settings().digest})
        reply = await channel.receive()
        self._refuse_expelled(peer)
        if "error" in reply:
            text = clean(str(reply.get("text"))[:200])
            if reply["error"] == "expelled" and not self._shut_out:
                self._shut_out = True
                log.error("shut_out", by=str(peer), cause=text, cure="join with a new invitation")
            unknown = reply["error"] == "unknown-request"
            raise RequestError("unknown-request" if unknown else "refused", text)
        contact, body = self._open(reply, peer, address, link)
        self._on_contact(contact)
        return contact, body

    async def serve(self, sock: socket.socket, address: Address, link: str | None) -> None:
        with suppress(OSError, RequestError):
            channel = Channel(sock, self._contexts[True], partial(self._charge, address, link))
            async with asyncio.timeout(_HANDSHAKE_TIME):
                peer = await channel.shake_hands()
            async with asyncio.timeout(_SERVING_TIME):
                await channel.send(await self._answer(await channel.receive(), peer, address, link))
            return
        self._daemon.counters["member_connections_failed"] += 1

    async def _answer(
        self, request: Body, peer: Member, address: Address, link: str | None
    ) -> Body:
        try:
            self._refuse_expelled(peer)
            contact, body = self._open(request, peer, address, link)
            if not (handler := self.handlers.get(str(request.get("ask")))):
                raise RequestError("unknown-request", "its release does not know this request")
            reply = await handler(peer, body)
            self._refuse_expelled(peer)  # The news may have come meanwhile.
        except RequestError as error:
            expelled = error.reason == "expelled"
            text = "it says that this node was expelled" if expelled else str(error)
            return {"error": error.reason, "text": text}
        except Exception as error:
            log.error("internal_error", peer=str(peer), exc_info=error)
            return {"error": "refused", "text": "it failed to answer; its log says why"}
        self._on_contact(contact)
        return {"body": reply, "has": self._settings().digest}

    def _open(
        self, message: Body, peer: Member, address: Address, link: str | None
    ) -> tuple[Contact, Body]:
        body, digest = message.get("body"), message.get("has")
        if not (isinstance(body, dict) and isinstance(digest, bytes)):
            raise RequestError("bad-message", "the message lacks its body")
        return Contact(peer, address, link, digest[:32]), body

    def _refuse_expelled(self, peer: Member) -> None:
        if peer.identity in self._settings().expelled:
            raise RequestError("expelled", "it was expelled")

    def _source(self, address: Address, link: str | None) -> Address:
        """One of the mesh's addresses, whichever the kernel would have chosen."""
        if not link:
            path = path_to(self._daemon, address, time.monotonic())
            return path.source if path else 0
        plan = self._daemon.plans.get(family_of(address))
        sources = plan.sources.get(link) if plan and not is_link_local(address) else None
        return sources[0].address if sources else 0

    def _charge(self, address: Address, link: str | None, size: int) -> None:
        """Only for one hop, which is the daemon's own talk. The rest is on a user's behalf."""
        if link:
            self._daemon.budget(link).charge_relays(size + _OVERHEAD, time.monotonic(), 1)
