"""Draws docs/images/moving-node.svg from the simulator, for tests.docs.simulations."""

from pathlib import Path

from dsdvd.ctl.parser import build_parser
from dsdvd.ctl.sim.options import build_algorithms, build_scenario
from dsdvd.sim.results import simulate
from dsdvd.sim.world.scenario import FIRST_ADDRESS, node_address

FIGURE = Path(__file__).parents[2] / "docs/images/moving-node.svg"
MOVE_AT, OLD_PLACE, NEW_PLACE = 60, 670, 70
MOMENTS = {
    59: "Before: node 3 is next to node 2",
    75: "Node 0 has heard number 10, and lets the route settle",
    80: "After: number 10 has reached everyone",
}
BLUE, RED, GREY = "#0072B2", "#D55E00", "#777777"
MOVER, RADIUS, ROW = 3, 20, 190


def routes_to_the_mover(time):
    move = f"--cut 2,3@{MOVE_AT}" if time > MOVE_AT else ""
    line = f"sim --ring 4 --cut 0,3@0+{MOVE_AT} {move} --profile classic --duration {time}"
    options = build_parser().parse_args(line.split())
    run = simulate(build_scenario(options, print), build_algorithms(options)["classic"])
    return {
        node.index: route
        for node in run.simulation.nodes[:MOVER]
        for route in node.router.view.routes()
        if route.destination == node_address(MOVER)
    }


def text(x, y, words, colour="black", style='text-anchor="middle"'):
    return f'<text x="{x}" y="{y}" fill="{colour}" {style}>{words}</text>'


def circle(x, y, style):
    return f'<circle cx="{x}" cy="{y}" r="{RADIUS}" stroke-width="1.5" {style}/>'


def arrow(start, end, y, colour):
    way = 1 if end > start else -1
    tip = end - way * (RADIUS + 3)
    base = tip - way * 13
    shaft = f'<path d="M{start + way * RADIUS} {y}H{base}" stroke="{colour}" stroke-width="3"/>'
    return f'{shaft}<path d="M{tip} {y}L{base} {y - 7}V{y + 7}Z" fill="{colour}"/>'


def panel(top, time):
    routes, moved, y = routes_to_the_mover(time), time > MOVE_AT, top + 65
    places = {0: 220, 1: 370, 2: 520, MOVER: NEW_PLACE if moved else OLD_PLACE}
    yield text(20, top + 25, f"{time} s. {MOMENTS[time]}", style='font-weight="bold"')
    yield f'<path d="M{min(places.values())} {y}H{max(places.values())}" stroke="#BBBBBB"/>'
    if moved:
        yield circle(OLD_PLACE, y, f'fill="none" stroke="{GREY}" stroke-dasharray="4 4"')
        yield text(OLD_PLACE, y + 42, "3 was here", GREY)
    for node, route in routes.items():
        stale, hop = moved and route.installed_at < MOVE_AT, route.next_hop.address - FIRST_ADDRESS
        x, colour = places[node], RED if stale else BLUE
        end = OLD_PLACE if stale and hop == MOVER else places[hop]
        state = ", stale" if stale else ", settling" * (route.state == "settling")
        yield arrow(x, end, y, colour)
        yield text(x, y + 42, f"number {route.sequence}", colour)
        yield text(x, y + 61, f"{route.hops} hop{'s' * (route.hops > 1)}{state}", colour)
        yield text(x, y + 80, f"installed at {route.installed_at:.1f} s", colour)
        yield text(x, y + 99, f"settling time {route.settling_time:.1f} s", colour)
    for node, x in places.items():
        fill, ink = ("black", "white") if node == MOVER else ("white", "black")
        yield circle(x, y, f'fill="{fill}" stroke="black"') + text(x, y + 5, node, ink)


def draw():
    height = ROW * len(MOMENTS) + 30
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="740" height="{height}" '
        'font-family="sans-serif" font-size="14">',
        '<rect width="100%" height="100%" fill="white"/>',
        *(part for row, time in enumerate(MOMENTS) for part in panel(row * ROW, time)),
        text(370, height - 14, "Each arrow is a node's next hop towards node 3.", GREY),
        "</svg>\n",
    ]
    return "\n".join(lines)
