"""A neighbour's signal and bitrate, where the radio's driver has them for that very neighbour."""

import re

from dsdvd.client.control import Json
from dsdvd.doctor.findings import run_tool
from dsdvd.setup.radio import radio_names

_FRESH = 2000  # Milliseconds.


class Station:
    def __init__(self) -> None:
        self._radios = radio_names()
        self._sent: float | None = None

    def read(self, interface: str, mac: str | None) -> Json:
        if not mac or interface not in self._radios:
            return self.parse("")
        return self.parse(run_tool("iw", "dev", interface, "station", "get", mac) or "")

    def parse(self, text: str) -> Json:
        """In ad-hoc mode, the Pi's brcmfmac gives the whole interface's figures for any address.
        It then gives no inactive time, which a driver that keeps track of stations does.
        """

        def number(field: str) -> float | None:
            found = re.search(rf"^\t{field}:\s*(-?\d+(?:\.\d+)?)", text, re.MULTILINE)
            return float(found[1]) if found else None

        inactive, sent, bitrate = map(number, ("inactive time", "tx packets", "tx bitrate"))
        # A radio finds its bitrate only by sending data, and aiming sends none.
        sending, self._sent = self._sent is not None and sent != self._sent, sent
        if inactive is None or inactive > _FRESH:
            return {"signal": None, "bitrate": None}
        return {
            "signal": number("signal") or None,
            "bitrate": round(bitrate * 1e6) if bitrate and sending else None,
        }
