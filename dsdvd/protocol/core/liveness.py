"""Whether a link may be used: its states, what can happen to it, and every transition."""

from enum import Enum, auto


class LinkState(Enum):
    """The values are the reasons that owners see in the log."""

    NEW = "heard"
    UP = "confirmed"
    ONE_WAY = "does not hear us"
    SILENT = "no hellos"
    FAILED = "no answer"


class LinkEvent(Enum):
    HEARS_US = auto()  # Its hello lists us above 0%, or it sends us a catch-up.
    OMITS_US = auto()  # Its hello does not list us. A long list may be split, so this is weak.
    # Its hello lists us at 0%, as the link has failed or is silent at its end; or none has listed
    # us for `hold_time`.
    GAVE_US_UP = auto()
    # No route uses it, and more hellos are overdue than its loss explains: 3 on a clean link.
    HELLOS_STOPPED = auto()
    # A probe of ours. A link that is down is probed only after something is heard from it, and
    # then ever more rarely.
    ANSWERED = auto()
    # Every probe of a check, for at least `probe_timeout`: 3 on a clean link, more on a lossy one.
    # Slow answers stretch that time up to 3 s, and other frames from it up to 10 s.
    # A next hop is checked while a flow uses it, when its hellos are overdue, and when another
    # node gives it up.
    UNANSWERED = auto()
    RESTARTED = auto()
    CLASSIC_UPDATE = auto()  # That profile takes any link on trust.


_UP_IF_PROVEN = dict.fromkeys(
    (LinkEvent.HEARS_US, LinkEvent.ANSWERED, LinkEvent.CLASSIC_UPDATE), LinkState.UP
)

# Any other event leaves the state as it is. In every state, a neighbour is forgotten when it says
# goodbye, when its interface goes, or when nothing has been heard from it for `hold_time`.
TRANSITIONS: dict[LinkState, dict[LinkEvent, LinkState]] = {
    LinkState.NEW: _UP_IF_PROVEN,
    LinkState.ONE_WAY: _UP_IF_PROVEN,
    LinkState.UP: {
        LinkEvent.GAVE_US_UP: LinkState.ONE_WAY,
        LinkEvent.HELLOS_STOPPED: LinkState.SILENT,
        LinkEvent.UNANSWERED: LinkState.FAILED,
    },
    LinkState.SILENT: {
        **_UP_IF_PROVEN,
        LinkEvent.OMITS_US: LinkState.ONE_WAY,
        LinkEvent.GAVE_US_UP: LinkState.ONE_WAY,
    },
    # Hellos cannot mend this one, since they may pass where data does not.
    LinkState.FAILED: {
        LinkEvent.ANSWERED: LinkState.UP,
        LinkEvent.CLASSIC_UPDATE: LinkState.UP,
        LinkEvent.RESTARTED: LinkState.ONE_WAY,
    },
}
