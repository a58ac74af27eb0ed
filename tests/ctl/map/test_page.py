"""The page, in Chromium."""

import itertools
import json

import pytest

from dsdvd.ctl.map.page import page
from dsdvd.ctl.text import clean
from tests.ctl.map import graphs
from tests.ctl.map.picture import DESKTOP, PHONE, Browser, screenshot

BOXES = "return cy.nodes().map((node) => node.renderedBoundingBox())"


@pytest.fixture(scope="module")
def browser():
    with Browser() as browser:
        yield browser


@pytest.fixture
def show(browser, tmp_path):
    """Opens a graph's page. Whatever a test does there, it must ask for nothing and log nothing."""
    path = tmp_path / "map.html"

    def show(graph, size=DESKTOP):
        path.write_text(page(graph), encoding="utf-8")
        browser.show(path, size)

    browser.get_log("performance")
    yield show
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = [e["params"] for e in events if e["method"] == "Network.requestWillBeSent"]
    assert browser.get_log("browser") == []
    # The browser's own first tab may still be loading its parts.
    urls = {one["request"]["url"] for one in asked if not one["documentURL"].startswith("chrome")}
    assert urls - {"data:,"} == {path.as_uri()}


def panel(browser):
    return " ".join(browser.find_element("id", "panel").text.split())


def overlap(one, other):
    return all(one[f"{a}1"] < other[f"{a}2"] and other[f"{a}1"] < one[f"{a}2"] for a in "xy")


@pytest.mark.parametrize(
    "graph",
    [graphs.chain(1), graphs.farm(), graphs.room(20), graphs.village(30), graphs.village(100)],
    ids=lambda graph: len(graph["nodes"]),
)
def test_every_node_is_in_view_and_legible(browser, show, graph):
    show(graph)
    boxes = browser.execute_script(BOXES)
    links, width, height, font = browser.execute_script(
        "return [cy.edges(':visible').length, cy.width(), cy.height(),"
        " cy.zoom() * cy.nodes().numericStyle('font-size')]"
    )
    assert (len(boxes), links) == (len(graph["nodes"]), len(graph["links"]))
    assert all(0 <= b["x1"] < b["x2"] <= width and 0 <= b["y1"] < b["y2"] <= height for b in boxes)
    assert not any(overlap(*pair) for pair in itertools.combinations(boxes, 2))
    assert font >= 9


def test_the_same_mesh_makes_the_same_picture(browser, show):
    graph = graphs.village(30)
    show(graph)
    first = browser.execute_script(BOXES)
    show({**graph, "nodes": graph["nodes"][::-1], "links": graph["links"][::-1]})
    assert browser.execute_script(BOXES) == first


def test_marks_and_details(browser, show):
    show(graphs.farm())
    marks = browser.execute_script("return cy.nodes().map((node) => node.classes().join(' '))")
    assert marks == ["own", "", "gateway splitting", "splitting", "silent", "silent"]
    colors = browser.execute_script("return cy.edges().map((edge) => edge.style('line-color'))")
    assert colors[0] == colors[1] and len(set(colors)) == 4
    overview = panel(browser)
    assert "mast to mill 70% 60%" in overview and "mast: 2 nodes cut off" in overview

    browser.click_node("mast")
    for text in (
        *("A gateway.", "10.77.0.3 fd00::3", "Release 1.1.0", "12ms", "192.168.5.0/24"),
        *("may cut off mill, 10.77.0.5", "house 95% 98%", "mill 70% 60%"),
    ):
        assert text in panel(browser)
    browser.find_element("css selector", "#panel [title='10.77.0.5']").click()
    assert "It did not answer." in panel(browser)
    assert "house → mast → mill → 10.77.0.5" in panel(browser) and "mill * - -" in panel(browser)
    browser.find_element("css selector", ".close").click()
    assert panel(browser) == overview


def test_figures_from_few_samples_are_marked(browser, show):
    labels = "return cy.edges().map((edge) => edge.style('label'))"
    show(graphs.farm())
    assert "samples" not in panel(browser) and not any(browser.execute_script(labels))
    show(graphs.young(graphs.farm(), 2, 3))
    assert browser.execute_script(labels) == ["", "", "", "~", ""]
    for text in ("2 links may yet", "mast to mill ~70% ~60%", "~ rests on few samples"):
        assert text in panel(browser)
    browser.click_node("barn")
    assert browser.execute_script(labels) == ["", "", "~", "~", ""]
    assert "house 100% 100%" in panel(browser) and "mast ~80% ~90%" in panel(browser)


def test_names_stay_text(browser, show):
    show(graphs.hostile())
    for number, name in enumerate(map(clean, graphs.HOSTILE)):
        browser.find_element("css selector", f"option[value='{number}']").click()
        assert browser.execute_script("return document.querySelector('h2 bdi').textContent") == name
        assert f"Release {name} " in panel(browser)
    assert browser.title == f"Mesh map from {graphs.HOSTILE[0]}"
    assert browser.find_elements("css selector", "img, script:not(body > script)") == []


def test_the_policy_refuses_any_other_script(browser, show):
    show(graphs.chain(2))
    browser.execute_script("document.body.append(make('script', {}, 'window.ran = true'))")
    assert browser.execute_script("return window.ran") is None
    assert "Content Security Policy" in browser.get_log("browser")[0]["message"]


def test_on_a_phone(browser, show):
    show(graphs.village(30), PHONE)
    assert browser.execute_script("return document.documentElement.scrollWidth") == PHONE[0]
    browser.click_node("chapel", "touch")
    heading = browser.find_element("tag name", "h2")
    assert heading.text == "chapel" and heading.rect["y"] < PHONE[1] - 100


def test_a_screenshot(tmp_path):
    (tmp_path / "map.html").write_text(page(graphs.farm()), encoding="utf-8")
    screenshot(tmp_path / "map.html", tmp_path / "map.png", click="mast")
    picture = (tmp_path / "map.png").read_bytes()
    assert (int.from_bytes(picture[16:20]), int.from_bytes(picture[20:24])) == DESKTOP
