"""What the lab's commands share: privileges, signals and one-line errors."""

import signal
import sys
from collections.abc import Callable
from typing import NoReturn

from dsdvd.lab.namespaces import LabError, become_root
from dsdvd.topology.model import TopologyError


def launch(name: str, main: Callable[[], int]) -> NoReturn:
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:  # respect nohup
            signal.signal(number, signal.default_int_handler)
    try:
        become_root()
        sys.exit(main())
    except KeyboardInterrupt:
        print(f"\n{name}: interrupted", file=sys.stderr)
        sys.exit(130)
    except (LabError, TopologyError, OSError) as error:
        sys.exit(f"{name}: {error}")
