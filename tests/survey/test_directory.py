from dsdvd.daemon.survey.directory import Directory
from dsdvd.wire.survey import Identity


def test_a_silent_node_is_asked_ever_more_rarely_until_it_answers():
    directory, node = Directory(lambda address: True), 1

    def rest():
        directory.note_silence(node, 0)
        return directory.due_at(node)

    assert [rest() for _ in range(8)] == [15, 60, 240, 960, 3840, 15_360, 21_600, 21_600]
    directory.learn(node, Identity("barn", (node,)), 0)
    assert rest() == 15
