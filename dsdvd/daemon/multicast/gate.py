"""How a private node's firewall knows that a group's datagrams will not reach the air.

The filters that take them come after every firewall hook. So the firewall lets them by only
while the radio's device group holds a digest of those very groups, which the daemon puts there
once its filters are in place. Both go with the radio. Each address family has half of the number.
"""

from collections.abc import Iterable
from zlib import crc32

_SHIFTS = {4: 0, 6: 15}
_LEAST = 1 << 14  # dsdvd.service knows it too.
MASKS = {family: (2 * _LEAST - 1) << shift for family, shift in _SHIFTS.items()}


def gate_for(family: int, groups: Iterable[tuple[int, int]]) -> int:
    digest = crc32(repr(sorted(map(tuple, groups))).encode())
    return (_LEAST + digest % _LEAST) << _SHIFTS[family]


def is_gate(family: int, device_group: int) -> bool:
    return bool(device_group >> _SHIFTS[family] & _LEAST)
