"""Hosts behind mesh nodes, and waiting on their routes."""

from dsdvd.lab.waiting import wait_for

LAN = "192.168.5.0/24"
SERVER = "192.168.5.9"
DEFAULT = "0.0.0.0/0"
INTERNET, INTERNET6 = "203.0.113.9", "2001:db8:9::9"
ACCEPT = "accept_default = true\n"
RELAY = ACCEPT + "relay_default = true\n"
GATEWAY = 'announce_default = "if-uplink"\n'


def wait_measured(node):
    """Until its neighbours' quick first hellos are over. An outage during those counts as loss."""
    waiting = {neighbor["address"] for neighbor in node.daemon.show("neighbors")["neighbors"]}

    def all_have_paused():
        neighbors = node.daemon.show("neighbors")["neighbors"]
        waiting.difference_update(n["address"] for n in neighbors if n["heard_ago"] > 2)
        return not waiting

    wait_for(all_have_paused, "hellos to slow down")


def add_lan(lab, node):
    server = lab.add_host(f"server-{node.name}")
    lab.wire((node, "lan0", "192.168.5.1/24"), (server, "eth0", f"{SERVER}/24"))
    server.ip("route add default via 192.168.5.1")
    return server


def add_uplink(lab, node, number=0):
    """The host that is returned is the internet. It has no route to the mesh."""
    provider = lab.add_host(f"provider-{node.name}")
    net = f"198.18.{number}"
    lab.wire((node, "eth0", f"{net}.2/24"), (provider, "eth0", f"{net}.1/24"))
    provider.ip(f"address add {INTERNET}/32 dev eth0")
    node.ip(f"route add default via {net}.1")
    return provider


def add_ipv6_uplink(lab, node, number):
    provider, net = add_uplink(lab, node, number), f"2001:db8:{number + 100}:"
    provider.ip(f"address add {net}:1/64 dev eth0", f"address add {INTERNET6}/128 dev eth0")
    node.ip(f"address add {net}:2/64 dev eth0", f"route add default via {net}:1")
    return provider


def masquerade(node, interface="eth0", match=""):
    rule = f'{match} oifname "{interface}" masquerade'
    chain = f"chain c {{ type nat hook postrouting priority srcnat; {rule}; }}"
    node.run("nft", "-f", "-", input=f"table inet t {{\n{chain}\n}}")


def via(node, prefix, table="main"):
    route = node.route(prefix, table)
    return route and route.via


def wait_via(node, prefix, address, table="main"):
    wait_for(lambda: via(node, prefix, table) == address, f"{node}: {prefix} via {address}")


def wait_gone(nodes, prefix, timeout=20):
    """The timeout is below the hold time, so expiry cannot pass for a withdrawal."""
    wait_for(lambda: not any(node.route(prefix) for node in nodes), f"{prefix} to go", timeout)


def reload(node, config):
    node.daemon.config_path.write_text(config)
    node.daemon.ctl("reload")


def start_each(configs):
    for node, config in configs.items():
        node.start(config=config, wait=False)
    for node in configs:
        node.daemon.wait_ready()
