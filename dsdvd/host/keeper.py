"""Keeps the host as its roles want it, through reloads, flushes and changes of address."""

import sys
import time
from collections.abc import Callable
from ipaddress import ip_address

from dsdvd.daemon.config.model import LISTENER
from dsdvd.files import replace_file
from dsdvd.host import (
    conntrack,
    dnsmasq,
    docker,
    leases,
    networks,
    ports,
    private,
    resolver,
    ruleset,
    servers,
    ufw,
)
from dsdvd.host import roles as model
from dsdvd.host.events import Event, Events
from dsdvd.host.layout import DNS_PORT, DNS_SERVICE, DNSMASQ_CONF, RESOLV_CONF, RULES
from dsdvd.host.programs import HostError, attempt, read, run
from dsdvd.host.roles import Roles
from dsdvd.linux.process import notify
from dsdvd.text import clean

_GLANCE = 2.0  # No event tells of resolv.conf or of who has port 53.
_RETRY = 30.0
_AUDIT = 60.0  # Nor of the legacy iptables, or of what systemd-resolved forgets.
_DNS_RESTART = 3.0


class Keeper:
    def __init__(self, roles: Roles) -> None:
        self._roles, self._events = roles, Events()
        self._networks = networks.read(roles)
        self._rules = ""  # As loaded,
        self._listing = ""  # and as nft then listed them.
        self._sealed: tuple[Roles, str] | None = None  # The same for the private table.
        self._dns_port = 53  # Until there are rules to hand that over.
        self._leases = leases.Publisher()
        self._registration = resolver.Registration()
        self._registered: object = None  # What that was last done for.
        self._dns_seen_at = time.monotonic() if resolver.was_made() else -_DNS_RESTART
        self._failures: dict[Callable[[], None], tuple[str, float]] = {}

    def run(self) -> None:
        """Until it is stopped. Raises HostError if a node that needs rules cannot have them."""
        if self._roles.private:
            self._seal()
        if self._roles.uplink or self._roles.ports:
            self._load_rules()
        self._try(self._seal)
        for job in (self._load_rules, self._open_docker, self._address_ports, self._write_dns):
            self._try(job)
        self._try(self._watch_stale)
        self._try(self._publish_leases)
        notify("READY=1")
        self._try(self._open_ufw)
        audit_at = time.monotonic() + _AUDIT
        while True:
            events = self._events.wait(_GLANCE)
            if Event.RESTART in events:
                return None
            if Event.STOP in events:
                return clear()
            if time.monotonic() > audit_at:
                audit_at = time.monotonic() + _AUDIT
                events |= {Event.RULES, Event.NETWORK}
                self._registered = None
            self._follow(events)

    def _follow(self, events: set[Event]) -> None:
        had, moved = self._roles, Event.NETWORK in events
        if Event.CONFIG in events:
            self._failures = {job: (cause, 0.0) for job, (cause, _) in self._failures.items()}
        self._try(self._read_roles, due=Event.CONFIG in events)
        changed = self._roles != had
        self._try(self._seal, due=changed or Event.RULES in events)
        self._try(self._read_networks, due=changed or moved)
        self._try(self._check_rules, due=Event.RULES in events)
        self._try(self._load_rules)
        self._try(self._watch_stale, due=changed)
        self._try(conntrack.forget_stale, due=Event.STALE in events)
        self._try(self._open_docker, due=changed or Event.RULES in events)
        self._try(self._address_ports, due=changed or moved)
        self._try(self._write_dns)
        self._try(self._publish_leases)
        self._try(self._register)
        self._try(self._open_ufw, due=changed)

    def _try(self, job: Callable[[], None], *, due: bool = True) -> None:
        """A job fails alone, and then waits for its retry or for a new config."""
        cause, retry_at = self._failures.get(job, ("", 0.0))
        if not (time.monotonic() > retry_at if cause else due):
            return
        try:
            job()
        except (HostError, OSError) as error:
            self._failures[job] = str(error), time.monotonic() + _RETRY
            if str(error) != cause:
                log(f"{error}; trying again every {_RETRY:g} s")
        else:
            self._failures.pop(job, None)

    def _read_roles(self) -> None:
        self._roles = model.load() or self._roles

    def _read_networks(self) -> None:
        self._networks = networks.read(self._roles)

    def _seal(self) -> None:
        listing = private.listing()
        flushed = self._roles.private and "mark" not in listing  # Perhaps before we listed it.
        if flushed or self._sealed != (self._roles, listing):
            private.apply(self._roles)
            self._sealed = self._roles, private.listing()

    def _check_rules(self) -> None:
        # A flush may even have come between loading and listing them.
        if self._rules and (_list_rules() != self._listing or "dport" not in self._listing):
            log(f"the table {ruleset.TABLE} was flushed or changed; loading it again")
            self._rules = ""

    def _load_rules(self) -> None:
        roles = self._roles
        # A server of the host's own goes on answering those whom it would answer without us.
        answers = bool(roles.uplink) and not servers.host_answers(self._networks.on(*roles.mesh))
        text = ruleset.render(roles, self._networks, answers_mesh=answers)
        if text != self._rules:
            replace_file(RULES, text.encode())
            run("nft", "-f", RULES)
            self._rules, self._listing, self._dns_port = text, _list_rules(), DNS_PORT

    def _watch_stale(self) -> None:
        if self._roles.uplink or self._roles.ports:
            self._events.watch_stale()

    def _open_docker(self) -> None:
        docker.apply(self._roles)

    def _open_ufw(self) -> None:
        ufw.apply(self._roles)

    def _publish_leases(self) -> None:
        self._leases.apply(self._roles)

    def _address_ports(self) -> None:
        ports.apply(self._roles, self._networks)

    def _write_dns(self) -> None:
        own = dnsmasq.own_lookups(*servers.configured(), self._networks)
        text = dnsmasq.render(self._roles, self._dns_port, list(own) * self._roles.resolver)
        if text != read(DNSMASQ_CONF):
            replace_file(DNSMASQ_CONF, text.encode())
            attempt("systemctl", "--no-block", "try-restart", DNS_SERVICE)

    def _register(self) -> None:
        """Only while dnsmasq runs, or each lookup would first wait for it."""
        roles, now = self._roles, time.monotonic()
        if ip_address(LISTENER) in servers.listening(self._dns_port):
            self._dns_seen_at = now
        wanted = roles.resolver and now < self._dns_seen_at + _DNS_RESTART
        links = {name: self._networks.addresses.get(name) for name in roles.mesh}
        if self._registered != (wanted, links, read(RESOLV_CONF)):
            if wanted:
                self._registration.make(roles.mesh)
            elif roles.resolver or resolver.was_made():
                resolver.withdraw()
            self._registered = wanted, links, read(RESOLV_CONF)


def clear(*, for_good: bool = False) -> None:
    """All but ufw's rules, which it keeps across reboots, and which are slow to make. A private
    node's radios stay closed, unless this is for good.
    """
    nothing = Roles()
    jobs: list[Callable[[], object]] = [
        resolver.withdraw if resolver.was_made() or for_good else lambda: None,
        lambda: _list_rules() and run("nft", "-f", "-", text=ruleset.REMOVAL),
        private.remove if for_good else lambda: None,
        lambda: docker.apply(nothing),
        lambda: ports.apply(nothing, networks.Networks()),
    ]
    for job in jobs:
        try:
            job()
        except (HostError, OSError) as error:
            log(str(error))


def _list_rules() -> str:
    return attempt("nft", "--stateless", "list", "table", ruleset.TABLE) or ""


def log(text: str) -> None:
    print(f"dsdvd-host: {clean(text)}", file=sys.stderr, flush=True)
