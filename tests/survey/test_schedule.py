"""When nodes are asked, and what is kept of their answers."""

from dsdvd.daemon.survey.directory import Directory
from dsdvd.daemon.survey.schedule import Schedule
from dsdvd.wire.survey import Identity

NODE, DAY = 1, 86_400


def acquainted():
    schedule = Schedule(lambda address: False)
    schedule.own = 7
    schedule.note_exchange(NODE, schedule.own, 0)
    return schedule


def questions_in_a_day(schedule, disturb):
    """It is disturbed twice a minute."""
    asked = []
    for now in range(0, DAY, 30):
        disturb(now)
        if now + 20 >= schedule.due_at(NODE):
            schedule.note_asking(NODE, now + 20)
            schedule.note_exchange(NODE, schedule.own, now + 20)
            asked.append(now)
    return asked


def test_a_silent_node_is_asked_ever_more_rarely_until_it_answers():
    schedule = Schedule(lambda address: False)

    def rest():
        schedule.note_silence(NODE, 0)
        return schedule.due_at(NODE)

    assert [rest() for _ in range(8)] == [15, 60, 240, 960, 3840, 15_360, 21_600, 21_600]
    schedule.note_exchange(NODE, 7, 0)
    assert rest() == 15


def test_repairs_cost_no_question_and_absences_about_one_an_hour():
    def away_for(seconds):
        schedule = acquainted()

        def flap(now):
            schedule.note_lost(NODE, now)
            schedule.note_routed(NODE, now + seconds)

        return questions_in_a_day(schedule, flap)

    assert away_for(2) == []
    asked = away_for(10)
    assert asked[:3] == [0, 30, 60] and len(asked) == 3 + 23


def test_a_node_that_keeps_changing_tells_each_other_every_five_minutes():
    schedule = acquainted()
    asked = questions_in_a_day(schedule, lambda now: setattr(schedule, "own", 100 + now))
    assert asked[:10] == list(range(0, 300, 30)) and len(asked) == 10 + DAY // 300 - 1


def test_an_address_that_a_node_has_dropped_or_left_loses_its_name():
    routed = {1, 2, 3}
    directory = Directory(routed.__contains__)
    directory.learn(1, Identity("barn", (1, 2)))
    routed.remove(2)
    directory.learn(1, Identity("barn", (1, 2)))
    assert directory.names() == {1: "barn", 2: "barn"}
    directory.learn(1, Identity("barn", (1,)))
    assert directory.names() == {1: "barn"}
    routed.remove(1)
    directory.learn(3, Identity("barn", (3,)))
    directory.learn(3, Identity("shed", (3,)))
    assert directory.names() == {3: "shed"}


def test_two_nodes_that_share_an_address_do_not_drop_each_other():
    directory = Directory(lambda address: True)
    for _ in range(2):
        directory.learn(2, Identity("barn", (1, 2)))
        assert directory.learn(3, Identity("shed", (1, 3)))[1] == set()
    assert {2, 3} <= directory.listings.keys()
