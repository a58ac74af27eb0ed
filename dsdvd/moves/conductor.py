"""The owner's part in a move: announce it, count down, see who arrives, and give the verdict."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, Protocol, TypeAlias

from dsdvd.moves.plan import Plan

Question: TypeAlias = Literal["check", "go", "arrived"]
# For each member, what is wrong. It is empty for one that says yes.
Answers: TypeAlias = Mapping[str, str]

_ASKING = 60.0
_VERDICT_TIME = 60.0  # For which a trial outlasts the owner's patience.
_COUNTDOWN, _COUNTDOWN_EACH, _LONGEST_COUNTDOWN = 15.0, 0.5, 120.0


class MoveError(Exception):
    """The mesh stays where it was, or goes back there."""


class Mesh(Protocol):
    def plan(self) -> Plan | None: ...

    def publish(self, plan: Plan) -> None: ...

    def spread(self, wait: float) -> Answers:
        """Whether each member has what was published."""

    def ask(self, question: Question, move: str, wait: float, seconds: float = 0) -> Answers:
        """Each that was reached by the last `spread`. Those told to go, go once `wait` is over."""

    def agree(self, unheard: Answers) -> None:
        """Raises unless the owner will leave these to follow later."""

    def say(self, text: str) -> None: ...


def conduct(mesh: Mesh, plan: Plan, patience: float) -> Answers:
    """Returns those who lack the verdict, and must find the mesh by themselves."""
    mesh.publish(plan)
    verdict = replace(plan, trial=None)
    try:
        _try(mesh, plan, patience)
        verdict = replace(verdict, home=plan.trial or plan.home)
    finally:
        if is_ours := mesh.plan() == plan:
            mesh.publish(verdict)
    if not is_ours:
        raise MoveError("another move was begun meanwhile, and takes this one's place")
    return _wrong(mesh.spread(_VERDICT_TIME))


def _try(mesh: Mesh, plan: Plan, patience: float) -> None:
    heard = mesh.spread(_ASKING)
    unheard = _wrong(heard)
    mesh.say(f"{len(heard) - len(unheard)} of {len(heard)} members have heard of the move.")
    if unable := _wrong(mesh.ask("check", plan.move, _ASKING)):
        raise MoveError(_listed(f"not all can use channel {plan.trial}, so none has moved", unable))
    if unheard:
        mesh.agree(unheard)

    countdown = min(_LONGEST_COUNTDOWN, _COUNTDOWN + _COUNTDOWN_EACH * (len(heard) - len(unheard)))
    stay = patience + _VERDICT_TIME
    mesh.say(f"Switching to channel {plan.trial} in {countdown:.0f} s.")
    problem = "not all heard the countdown"
    if not (missing := _wrong(mesh.ask("go", plan.move, countdown, stay))):
        problem = f"the mesh was not whole on channel {plan.trial}"
        missing = _wrong(mesh.ask("arrived", plan.move, countdown + patience))
    if missing:
        raise MoveError(_listed(f"{problem}, so every node goes back to {plan.home}", missing))


def _wrong(answers: Answers) -> dict[str, str]:
    return {member: why for member, why in answers.items() if why}


def _listed(problem: str, answers: Answers) -> str:
    return "\n  ".join([f"{problem}:", *(f"{member}: {why}" for member, why in answers.items())])
