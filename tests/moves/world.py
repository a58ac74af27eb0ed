"""A mesh in virtual time, with the real conductor and followers, and mishaps at chosen moments."""

from random import Random

from dsdvd.moves.conductor import MoveError
from dsdvd.moves.follower import Follower

OLD, NEW, TICK = 1, 6, 3.0


class OwnerGoneError(BaseException):
    """The command was killed, so that not even its `finally` has any effect."""


class Node:
    def __init__(self, random):
        self.random = random
        self.number, self.plan, self.stamp, self.saved = 0, None, "", OLD  # On its card.
        self.scans = 0
        self.boot(0.0)

    def boot(self, now):
        self.channel, self.heard_at = self.saved, now
        self.restart()

    def restart(self):
        self.follower, self.step = Follower(self.random, self.stamp), None


class World:
    """Node 0 is the owner's. `broken` links do not work on the new channel."""

    def __init__(self, seed, links, broken=(), unused=0):
        self.random, self.now = Random(seed), 0.0
        self.nodes = [Node(self.random) for _ in range(1 + max(map(max, links)))]
        self.links, self.broken, self.members = links, set(broken), len(self.nodes) + unused
        self.off, self.mishaps, self.owner_gone = set(), [], False
        self.failures, self.agreed = 0.0, True

    def at(self, time, mishap):
        self.mishaps.append((time, mishap))

    def switch_on(self, *indexes):
        for index in self.off.intersection(indexes):
            self.off.remove(index)
            self.nodes[index].boot(self.now)

    def in_range(self, index):
        for link in self.links:
            if index in link and self.off.isdisjoint(link):
                other = sum(link) - index
                if not (link in self.broken and self.nodes[other].channel == NEW):
                    yield other

    def neighbors(self, index):
        own = self.nodes[index].channel
        return [other for other in self.in_range(index) if self.nodes[other].channel == own]

    def reach(self, index):
        found = [index]
        for one in found:
            found += [other for other in self.neighbors(one) if other not in found]
        return found

    def seen(self, index):
        channels = {self.nodes[other].channel for other in self.in_range(index)}
        return tuple(channels - {self.nodes[index].channel})

    def tick(self):
        self.now += TICK
        for due in [mishap for mishap in self.mishaps if mishap[0] <= self.now]:
            self.mishaps.remove(due)
            due[1]()
        for index in self.random.sample(range(len(self.nodes)), len(self.nodes)):
            if index not in self.off:
                self._run(index, self.nodes[index])

    def _run(self, index, node):
        for other in (self.nodes[other] for other in self.neighbors(index)):
            node.heard_at = self.now
            if other.number > node.number and self.random.random() < 0.5:
                node.number, node.plan = other.number, other.plan
        if self.now - node.heard_at > 60 and (seen := self.seen(index)):  # The radio's watch.
            node.channel, node.heard_at = seen[0], self.now
        if node.step and self.random.random() < 0.7:  # A radio takes its time.
            self._finish(index, node)
        if not node.step:
            node.follower.set_plan(node.plan, self.now)
            node.follower.set_reach(len(self.reach(index)), self.members, self.now)
            node.step = node.follower.next_step(self.now)

    def _finish(self, index, node):
        step, node.step = node.step, None
        if self.random.random() < self.failures:
            node.follower.failed(step, self.now)
            return
        node.scans += step.action == "scan"
        node.follower.done(step, self.now, self.seen(index))
        if step.action == "settle":
            node.saved, node.stamp = step.channel or node.saved, node.follower.stamp
        if step.action != "scan":
            node.channel = step.channel or node.saved

    def is_settled(self):
        latest = max(self.nodes, key=lambda node: node.number).plan
        places = {place for node in self.nodes for place in (node.channel, node.saved)}
        return places == {latest.home} and not (self.mishaps or self.off)

    def settle(self, limit):
        """Returns the channel on which all have come to rest."""
        end, since = self.now + limit, self.now
        while self.now - since < 150:
            self.tick()
            if not self.is_settled():
                since = self.now
                assert self.now < end, [(n.number, n.channel, n.saved) for n in self.nodes]
        return self.nodes[0].channel

    # What the conductor sees.

    def plan(self):
        return self.nodes[0].plan

    def publish(self, plan):
        if not self.owner_gone:
            self.nodes[0].number, self.nodes[0].plan = self.nodes[0].number + 1, plan

    def _wait(self):
        self.tick()
        if self.owner_gone:
            raise OwnerGoneError

    def spread(self, wait):
        self._wait()
        self.party, owner = self.reach(0), self.nodes[0]
        for index in self.party:
            self.nodes[index].number, self.nodes[index].plan = owner.number, owner.plan
        return {str(index): "off" * (index not in self.party) for index in range(self.members)}

    def ask(self, question, move, wait, seconds=0):
        end, left = self.now + wait, set(self.party)
        while left and self.now < end:
            for index in left.intersection(self.reach(0)):
                follower = self.nodes[index].follower
                follower.set_plan(self.nodes[index].plan, self.now)
                if self.random.random() < 0.2:
                    continue
                if question == "go":
                    yes = follower.go(move, end - self.now, seconds, self.now)
                else:
                    yes = question == "check" or follower.is_trying(move, self.now)
                if yes and self.random.random() < 0.9:  # The answer can be lost too.
                    left.remove(index)
            self._wait()
        return {str(index): "no answer" * (index in left) for index in self.party}

    def agree(self, unheard):
        if not self.agreed:
            raise MoveError("no")

    def say(self, text):
        pass
