"""Good and bad reloads under traffic."""

from signal import SIGHUP

from dsdvd.lab import RouteWatch, wait_for
from dsdvd.topology.generate import line
from tests.faults.tools import ask, assert_lossless, counter, flowing, running, status, wait_event

GOOD = [
    "hello_interval = 2\nupdate_interval = 20\nhold_time = 30",
    'metric = "hops"\nlog_level = "debug"\naggregation = true',
    'mesh_prefix = "10.0.0.0/16"\nqueue_packets = 7',
    "queue = false\nipv6 = true",
    "[interface.wlan0]\ncost = 3\nfast_liveness = false",
    "max_neighbors = 1\nmax_destinations = 1",
    "kernel_metric = 99",
    "",
]
BAD = {
    "queue_packets = = 7": "line 1",
    "queue_packets = 7\nqueue_pakets = 7": "queue_pakets",
    'queue_packets = 7\nannounce = "192.0.2.1/24"': "192.0.2.0/24",
    'queue_packets = 7\nkey_file = "absent"': "absent",
    'queue_packets = 7\nprofile = "classic"': "restart",
    None: "dsdvd.toml",
}


def test_good_reloads_apply_and_lose_no_packet(make_lab):
    lab = running(make_lab(line(3)), config="")
    a, b, c = lab.nodes
    flows = [flowing(lab, a, c), flowing(lab, c, a)]
    for count, config in enumerate(GOOD, 1):
        for node in (b, c):
            node.daemon.config_path.write_text(config)
        b.daemon.signal(SIGHUP)
        ask(c, "reload")
        wait_for(lambda n=count: counter(b, "reloads") == n, "the signal to be acted on")
        for node in (b, c):
            queue = ask(node, "queue").result
            assert queue["limits"]["packets"] == (7 if "queue_packets" in config else 500)
            assert queue["enabled"] == ("queue = false" not in config)
            assert status(node)["metric"] == ("hops" if "hops" in config else "loss")
        flows[0].wait_delivering()
    assert_lossless(*flows)


def test_a_bad_reload_is_refused_whole_with_its_reason(make_lab):
    lab = running(make_lab(line(3)), config="queue_packets = 9")
    a, b, c = lab.nodes
    flow, path = flowing(lab, a, c), b.daemon.config_path
    with RouteWatch(lab.nodes) as watch:
        for config, reason in BAD.items():
            path.unlink()
            if config:
                path.write_text(config)
            result = b.daemon.ctl("reload", check=False)
            assert result.returncode == 1
            assert reason in result.stderr
            assert reason in b.daemon.events("reload_refused")[-1]["cause"]
        b.daemon.signal(SIGHUP)
        wait_for(lambda: counter(b, "reloads_refused") == len(BAD) + 1, "the signal's refusal")
        assert ask(b, "queue").result["limits"]["packets"] == 9
        path.write_text("")
        b.daemon.signal(SIGHUP)
        wait_event(b, "reloaded")
        assert_lossless(flow)
        assert watch.changes() == 0
