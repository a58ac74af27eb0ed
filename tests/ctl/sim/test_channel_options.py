"""`dsdvctl sim` on the 802.11 channel."""

import json

import pytest

from dsdvd.ctl.main import main


def sim(capsys, options):
    status = main(["sim", *options.split()])
    return status, *capsys.readouterr()


def test_every_algorithm_delivers_and_a_seed_repeats(capsys):
    options = "--line 3 --channel 802.11 --flow 0,2 --flow-start 60 --algorithm all --json"
    first = sim(capsys, options)
    assert first == sim(capsys, options) != sim(capsys, f"{options} --seed 1")
    for result in json.loads(first[1]):
        assert result["delivery"] > 0.99
        assert result["airtime"]["start"] == 60
        assert 0 < result["airtime"]["control"] < result["airtime"]["total"] < 0.1


def test_packet_size_and_bitrate_set_the_airtime(capsys):
    options = "--room 2 --bitrate 1 --flow 0,1 --rate 20 --packet-size 1500 --algorithm rip --json"
    airtime = json.loads(sim(capsys, options)[1])["airtime"]
    assert airtime["total"] == pytest.approx(20 * (0.01248 + 0.000304), rel=0.03)


def test_a_transfer_is_reported(capsys):
    options = "--line 2 --spacing 20 --transfer 1,0@5+1 --duration 8"
    assert "transfer 1, 1 to 0" in sim(capsys, options)[1]
    (transfer,) = json.loads(sim(capsys, f"{options} --json")[1])["transfers"]
    assert 10e6 < transfer["throughput"] < 24e6


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--channel ideal --village 5", "--village needs --channel 802.11"),
        ("--channel 802.11 --jitter 1ms", "--jitter is for the ideal channel"),
        ("--room 0", "1 to 2000 nodes"),
        ("--room 3 --loss 0.1", "distance sets the loss"),
        ("--room 3 --spacing 2", "in metres already"),
        ("--bitrate 7", "one of 1, 2, 5.5"),
        ("--fading 0.2", "at least 0.5"),
        ("--fading 0 --loss 0.2", "perfect or dead"),
        ("--airtime-from 120", "raise --duration"),
        ("--transfer 0,99", "no node '99'"),
    ],
)
def test_bad_options(capsys, options, complaint):
    status, output, error = sim(capsys, options)
    assert (status, output) == (2, "")
    assert complaint in error
