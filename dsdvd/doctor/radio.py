"""The radio: kill switches, country, mode, cell, channel and power save."""

import contextlib
import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass

from dsdvd.client.control import CommandError
from dsdvd.client.wording import count
from dsdvd.doctor.findings import Finding, find_tool, run_tool
from dsdvd.setup.cell import HEADER, load_cells, unit_path
from dsdvd.setup.host import read
from dsdvd.setup.layout import SYS_NET
from dsdvd.setup.radio import as_iw_prints, holders, radio_names

_PI_DRIVER = "brcmfmac"
_FRESH = 15_000  # In ms. The kernel lists a cell for twice as long after it was last heard.


@dataclass(frozen=True)
class Radio:
    """Raw facts. The text fields are what iw and nmcli print, empty where they would not."""

    name: str
    soft_blocked: bool | None = None
    hard_blocked: bool | None = None
    manager_switch: str = ""
    info: str = ""
    link: str = ""
    regulatory: str = ""
    power_save: str = ""
    stations: str = ""
    scan: str = ""
    holders: tuple[str, ...] = ()
    driver: str = ""
    own_channel: int | None = None  # As set up.
    watch: str = ""  # The state of its unit, on a node whose cell has one.


@dataclass(frozen=True)
class Cell:
    """What the owner says that the other nodes use."""

    ssid: str | None = None
    bssid: str | None = None
    channel: int | None = None


def check(name: str, expected: Cell) -> Iterator[Finding]:
    if name not in radio_names():
        yield Finding("note", "mode", "not a Wi-Fi interface, so there is no radio to check")
        return
    if find_tool("iw") is None:
        yield Finding("unknown", "mode", "iw is needed to read the radio", "sudo apt install iw")
    yield from judge(read_radio(name), expected)


def read_radio(name: str) -> Radio:
    def blocked(kind: str) -> bool | None:
        switches = list((SYS_NET / name / "phy80211").glob(f"rfkill*/{kind}"))
        return any(path.read_text().strip() == "1" for path in switches) if switches else None

    def iw(*arguments: str) -> str:
        return run_tool("iw", "dev", name, *arguments) or ""

    info, driver = iw("info"), (SYS_NET / name / "device/driver").resolve().name
    # Never on other channels, which would take the radio off the air. mac80211 lists the cells
    # that it hears anyway, but the Pi's driver does so only in a scan, which needs root.
    frequency = _field(r"^\tchannel \d+ \((\d+)", info)
    scans = driver == _PI_DRIVER and frequency and "type IBSS" in info
    cell = None
    if (read(unit_path(name)) or "").startswith(HEADER):  # Release 1.0.0's cells have no watch.
        with contextlib.suppress(CommandError):
            cell = load_cells().get(name)
    watch = ("show", "--value", "--property=ActiveState", f"dsdvd-radio@{name}")
    return Radio(
        name,
        soft_blocked=blocked("soft"),
        hard_blocked=blocked("hard"),
        manager_switch=run_tool("nmcli", "radio", "wifi") or "",
        info=info,
        link=iw("link"),
        regulatory=run_tool("iw", "reg", "get") or "",
        power_save=iw("get", "power_save"),
        stations=iw("station", "dump"),
        scan=iw("scan", "freq", str(frequency)) if scans else iw("scan", "dump"),
        holders=tuple(holders(name)),
        driver=driver,
        own_channel=cell.channel if cell else None,
        watch=(run_tool("systemctl", *watch) or "").strip() if cell else "",
    )


def judge(radio: Radio, expected: Cell) -> Iterator[Finding]:
    yield from _switches(radio)
    if not radio.info:
        if find_tool("iw"):
            cure = f"see why `iw dev {shlex.quote(radio.name)} info` fails"
            yield Finding("unknown", "mode", "the radio's settings cannot be read", cure)
        return
    yield from _country(radio)
    mode = _field(r"^\ttype (.+)", radio.info)
    if mode == "IBSS":
        yield Finding("ok", "mode", "ad-hoc (IBSS)")
        yield from _cell(radio, expected)
    elif mode == "mesh point":
        yield Finding("note", "mode", "802.11s, which reaches only other 802.11s radios")
    else:
        yield Finding(
            "warning" if mode == "AP" or radio.link.startswith("Connected") else "problem",
            "mode",
            f"the radio is in {mode} mode, so it cannot hear ad-hoc nodes",
            f"{_rejoin(radio)}; this ends any login that runs over {radio.name}",
        )
    yield from _holders(radio, in_cell=mode == "IBSS")
    yield from _power_save(radio)
    if radio.watch in ("inactive", "failed"):
        cure = f"sudo systemctl start dsdvd-radio@{radio.name}"
        yield Finding("warning", "cell", "nothing would rejoin the cell if it were lost", cure)


def _rejoin(radio: Radio) -> str:
    return f"sudo dsdvctl setup --interface {shlex.quote(radio.name)}"


def _holders(radio: Radio, *, in_cell: bool) -> Iterator[Finding]:
    cure = (
        f"{_rejoin(radio)}, which takes the radio from NetworkManager; "
        "a wpa_supplicant that something else started must be stopped first"
    )
    if "p2p" in radio.holders:
        message = "wpa_supplicant has a P2P device on it, with which a Pi refuses ad-hoc mode"
        yield Finding("warning", "p2p", message, cure)
    if "supplicant" in radio.holders:
        effect = "may take it out of the cell" if in_cell else "keeps it out of the cell"
        yield Finding("warning", "supplicant", f"wpa_supplicant holds it, and {effect}", cure)


def _field(pattern: str, text: str) -> str | None:
    found = re.search(pattern, text, re.MULTILINE)
    return found[1] if found else None


def _switches(radio: Radio) -> Iterator[Finding]:
    if radio.hard_blocked:
        cure = "turn on the radio's hardware switch, or enable it in the firmware"
        yield Finding("problem", "rfkill", "the radio is blocked by hardware", cure)
    if radio.soft_blocked:
        cure = "sudo rfkill unblock wlan (a Raspberry Pi also stays blocked until it has a country)"
        yield Finding("problem", "rfkill", "the radio is blocked by software", cure)
    if radio.manager_switch.strip() == "disabled":
        message = "NetworkManager's own Wi-Fi switch is off"
        yield Finding("problem", "rfkill", message, "sudo nmcli radio wifi on")
    elif radio.soft_blocked is False and not radio.hard_blocked:
        yield Finding("ok", "rfkill", "the radio is not blocked")


def _country(radio: Radio) -> Iterator[Finding]:
    # A radio may have a domain of its own; brcmfmac's is the placeholder 99, whatever is set.
    phy = _field(r"^\twiphy (\d+)", radio.info)
    codes = [
        _field(rf"^{section}.*\ncountry (\w\w):", radio.regulatory)
        for section in (rf"phy#{phy}\b", "global")
    ]
    if country := next((code for code in codes if code and code.isalpha()), None):
        yield Finding("ok", "country", country)
    else:
        yield Finding(
            "warning",
            "country",
            "no country is set, so some channels cannot be used and a Raspberry Pi blocks Wi-Fi",
            "sudo raspi-config nonint do_wifi_country CC (elsewhere: sudo iw reg set CC), "
            "where CC is your country's code",
        )


def _cell(radio: Radio, expected: Cell) -> Iterator[Finding]:
    ssid = _field(r"^\tssid (.*)", radio.info) or _field(r"^\tSSID: (.*)", radio.link)
    bssid = _field(r"^(?:Joined IBSS|Connected to) (\S+)", radio.link)
    channel = _field(r"^\tchannel (\d+)", radio.info)
    if bssid is None:
        cure = f"if it has just started, wait 15 s; otherwise {_rejoin(radio)}"
        yield Finding("problem", "ssid", "the radio has not joined an ad-hoc cell", cure)
        return
    heard = _cells_heard(radio, ssid)
    if radio.driver == _PI_DRIVER and heard and bssid not in heard:
        message = f"it joined {bssid}, which is not heard: it has merged since, or is alone there"
        yield Finding("note", "bssid", message)
        bssid = min(heard)
    merge = (
        "cells made by `dsdvctl setup` merge within 10 minutes; otherwise restart Wi-Fi on "
        "the smaller group of nodes while the others are in range"
    )
    facts = (
        (
            "ssid",
            ssid,
            expected.ssid and as_iw_prints(expected.ssid),
            f"{_rejoin(radio)} --ssid SSID",
        ),
        ("bssid", bssid, expected.bssid and expected.bssid.lower(), merge),
        ("channel", channel, expected.channel, f"{_rejoin(radio)} --channel NUMBER"),
    )
    for check, actual, wanted, cure in facts:
        if actual is None:
            yield Finding("unknown", check, "the driver does not say", "compare the nodes' setup")
        elif wanted is None:
            yield Finding("note", check, f"{actual}; it must be the same on every node")
        elif actual == str(wanted):
            yield Finding("ok", check, actual)
        else:
            yield Finding("problem", check, f"it is {actual}, but should be {wanted}", cure)

    if channel and radio.own_channel not in (None, int(channel)):
        message = f"it is on channel {channel}, but was set up for {radio.own_channel}"
        cure = f"if the mesh has moved, {_rejoin(radio)} --channel {channel}"
        yield Finding("warning", "channel", message, cure)
    for other in sorted(heard.keys() - {bssid}):
        message = f"the cell may have split: {ssid} is also heard as {other} on {heard[other]} MHz"
        yield Finding("warning", "bssid", message, merge)
    if peers := len(re.findall(r"^Station ", radio.stations, re.MULTILINE)):
        yield Finding("note", "cell", f"the radio has heard {count(peers, 'station')} in its cell")


def _cells_heard(radio: Radio, ssid: str | None) -> dict[str, str | None]:
    """The frequency of each, by BSSID."""
    return {
        entry[:17]: _field(r"^\tfreq: (\d+)", entry)
        for entry in re.split(r"^BSS ", radio.scan, flags=re.MULTILINE)[1:]
        if _field(r"^\tSSID: (.*)", entry) == ssid and _field(r"^\tcapability:.* (IBSS)", entry)
        if int(_field(r"^\tlast seen: (\d+) ms ago", entry) or 0) < _FRESH
    }


def _power_save(radio: Radio) -> Iterator[Finding]:
    state = _field(r"^Power save: (\w+)", radio.power_save)
    if state == "on":
        yield Finding(
            "warning",
            "power-save",
            "power save is on, which delays packets and slows repair",
            f"sudo iw dev {shlex.quote(radio.name)} set power_save off; "
            "in a cell made by `dsdvctl setup` it stays off",
        )
    else:
        yield Finding("ok", "power-save", state or "not supported by this radio")
