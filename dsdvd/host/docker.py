"""A way through Docker's rules, which drop all that is forwarded unless DOCKER-USER lets it by."""

from dsdvd.host.programs import attempt, find, run
from dsdvd.host.roles import QUEUE, Roles

CHAIN, DOCKERS = "DSDVD", "DOCKER-USER"
_REPLIES = "-m conntrack --ctstate RELATED,ESTABLISHED"


def apply(roles: Roles) -> None:
    """It changes only what is amiss, since every change wakes us again."""
    for tool in filter(find, ("iptables", "ip6tables")):
        ours, dockers = (attempt(tool, "-w", "-S", chain) for chain in (CHAIN, DOCKERS))
        jumps = (dockers or "").splitlines().count(f"-A {DOCKERS} -j {CHAIN}")
        if not roles.mesh:
            lines = [f"-D {DOCKERS} -j {CHAIN}"] * jumps + [f"-F {CHAIN}", f"-X {CHAIN}"]
            if ours:
                _restore(tool, lines)
        elif dockers or find("dockerd"):  # Docker keeps that chain if it starts later.
            rules = _rules(roles)
            lines = [] if (ours or "").splitlines()[1:] == rules else [f":{CHAIN} - [0:0]", *rules]
            lines += [] if dockers else [f"-N {DOCKERS}"]
            lines += [] if jumps else [f"-I {DOCKERS} -j {CHAIN}"]
            if lines:
                _restore(tool, lines)


def _rules(roles: Roles) -> list[str]:
    """As `iptables -S` prints them."""
    matches = [f"-i {entry} -o {exit_}" for entry, exit_ in roles.paths()]
    matches += [f"-i {exit_} -o {entry} {_REPLIES}" for entry, exit_ in roles.paths()]
    return [f"-A {CHAIN} {match} -j ACCEPT" for match in (*matches, f"-o {QUEUE} {_REPLIES}")]


def _restore(tool: str, lines: list[str]) -> None:
    run(f"{tool}-restore", "-w", "--noflush", text="\n".join(["*filter", *lines, "COMMIT\n"]))
