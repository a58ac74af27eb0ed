"""Where things go. The files in systemd/ and debian/ name the same places."""

from pathlib import Path

from dsdvd.daemon.config.model import SYSTEM_CONFIG
from dsdvd.linux.process import RELOAD_SOCKET

FIREWALL_SERVICE, DNS_SERVICE = "dsdvd-firewall.service", "dsdvd-dns.service"

CHOICES = SYSTEM_CONFIG.with_name("host.toml")
SHARING_CONF = SYSTEM_CONFIG.with_name("sharing.conf")  # Where release 1.1.0 kept them.
RULES = RELOAD_SOCKET.with_name("rules.nft")
DNSMASQ_CONF = RELOAD_SOCKET.with_name("dnsmasq.conf")
LEASES = Path("/var/lib/dsdvd-dns/dsdvd.leases")
PROFILES = Path("/etc/NetworkManager/system-connections")
RESOLV_CONF = Path("/etc/resolv.conf")

# dnsmasq's real port. Holding 53 on any address would keep a server of the host's from starting.
# It is a privileged one, or any user could take it and answer the host's lookups.
DNS_PORT = 253
QUEUE_PREFIX = "dsdv"  # Of the name of the daemon's queue device.
