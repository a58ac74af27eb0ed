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
    HEARS_US = auto()  # Its hello lists us, or it asks us for routes.
    OMITS_US = auto()  # Its hello does not list us. A long list may be split, so this is weak.
    GAVE_US_UP = auto()  # Its hello lists us at 0%: the link has failed or is silent at its end.
    HELLOS_STOPPED = auto()  # More in a row than its loss explains, and no route uses it.
    ANSWERED = auto()  # A probe of ours.
    UNANSWERED = auto()  # Every probe of a check. Only next hops are checked: default/probes.py.
    RESTARTED = auto()
    UNCHECKED = auto()  # An update under the classic profile, which takes any link on trust.


_UP_IF_PROVEN = dict.fromkeys(
    (LinkEvent.HEARS_US, LinkEvent.ANSWERED, LinkEvent.UNCHECKED), LinkState.UP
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
        LinkEvent.UNCHECKED: LinkState.UP,
        LinkEvent.RESTARTED: LinkState.ONE_WAY,
    },
}
