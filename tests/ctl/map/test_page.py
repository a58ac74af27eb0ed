"""The page, in Chromium."""

import itertools
import json
import re

import pytest
from selenium.webdriver import ActionChains, Keys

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
    return " ".join(browser.find_element("id", "panel").text.removeprefix("\xd7").split())


def press(browser, *keys, holding=None):
    """Real key events, which go wherever the focus is."""
    actions = ActionChains(browser, duration=0)
    if holding:
        actions.key_down(holding).send_keys(*keys).key_up(holding).perform()
    else:
        actions.send_keys(*keys).perform()


def focused(browser):
    return browser.execute_script("const e = document.activeElement; return e.id || e.textContent")


def tab_to(browser, wanted):
    for _ in range(20):
        press(browser, Keys.TAB)
        if focused(browser) == wanted:
            return
    pytest.fail(f"Tab never reached {wanted}")


def is_in_view(browser):
    width, height = browser.execute_script("return [cy.width(), cy.height()]")
    boxes = browser.execute_script(BOXES)
    return all(0 <= b["x1"] < b["x2"] <= width and 0 <= b["y1"] < b["y2"] <= height for b in boxes)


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
    links, font = browser.execute_script(
        "return [cy.edges(':visible').length, cy.zoom() * cy.nodes().numericStyle('font-size')]"
    )
    assert (len(boxes), links) == (len(graph["nodes"]), len(graph["links"]))
    assert is_in_view(browser)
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
    assert "mast to mill 70% 60%" in overview and "barn to mast 80% 90%" in overview
    assert "mast: 2 lose this node; 4 lose the Internet" in overview

    browser.click_on("mast")
    for text in (
        *("A gateway.", "10.77.0.3 fd00::3", "Release 1.1.0", "12ms", "192.168.5.0/24"),
        *("may lose this node mill, 10.77.0.5", "house 95% 98%", "mill 70% 60%"),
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
    browser.click_on("barn")
    assert browser.execute_script(labels) == ["", "", "~", "~", ""]
    assert "house 100% 100%" in panel(browser) and "mast ~80% ~90%" in panel(browser)


def test_names_stay_text(browser, show):
    show(graphs.hostile())
    for number, name in enumerate(map(clean, graphs.HOSTILE)):
        browser.find_element("css selector", f"option[value='n{number}']").click()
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
    browser.click_on("chapel", pointer="touch")
    heading = browser.find_element("tag name", "h2")
    assert heading.text == "chapel" and heading.rect["y"] < PHONE[1] - 100


def test_a_turned_phone_shows_every_node(browser, show):
    show(graphs.farm(), PHONE)
    for size in (PHONE[::-1], PHONE):
        before = browser.execute_script("return document.body.dataset.drawn")
        browser.resize(size)
        browser.until(f"document.body.dataset.drawn !== '{before}' && innerWidth === {size[0]}")
        browser.until("document.body.dataset.drawn.startsWith(cy.container().clientWidth)")
        assert is_in_view(browser)


def test_the_keyboard_reaches_everything_and_keeps_its_place(browser, show):
    show(graphs.farm())
    tab_to(browser, "find")
    press(browser, Keys.END)
    assert panel(browser).startswith("mill") and focused(browser) == "find"
    press(browser, Keys.ESCAPE)
    overview = panel(browser)
    assert overview.startswith("Choose")

    view = "return [cy.zoom(), cy.pan().x]"
    zoom, x = fitted = browser.execute_script(view)
    tab_to(browser, "closer")
    press(browser, Keys.SPACE)
    assert browser.execute_script(view)[0] == pytest.approx(1.4 * zoom)
    tab_to(browser, "map")
    press(browser, "-", Keys.ARROW_LEFT)
    assert browser.execute_script(view) == pytest.approx([zoom, x + 60])
    press(browser, "0")
    assert browser.execute_script(view) == pytest.approx(fitted)

    press(browser, Keys.TAB, Keys.ENTER)
    assert panel(browser).startswith("mast and mill A weak link.")
    tab_to(browser, "mill")
    press(browser, Keys.ENTER)
    assert panel(browser).startswith("mill") and focused(browser) == "mill"
    press(browser, Keys.TAB, holding=Keys.SHIFT)
    press(browser, Keys.ENTER)
    assert panel(browser) == overview and focused(browser) == "mill"


def test_the_browser_keeps_its_own_keys(browser, show):
    show(graphs.farm())
    browser.execute_script(
        "window.seen = [];"
        "addEventListener('keydown', (e) => seen.push([e.key, e.defaultPrevented]))"
    )
    for focus in ("body", "#map"):
        browser.execute_script("document.querySelector(arguments[0]).focus()", focus)
        press(browser, "c", "f", "0", holding=Keys.CONTROL)
        press(browser, "x", Keys.TAB)
    keys = ("Control", "c", "f", "0", "x", "Tab")
    assert browser.execute_script("return seen") == [[key, False] for key in keys] * 2


def test_a_link_can_be_clicked(browser, show):
    show(graphs.farm())
    browser.click_on("barn", "mast")
    assert panel(browser) == (
        "barn and mast A fair link. The cheapest paths avoid it. "
        f"barn to mast 80% mast to barn 90% Cost {graphs.farm()['links'][2]['cost']:.2f}"
    )


def test_a_long_list_can_be_opened(browser, show):
    show(graphs.chain(45))
    assert "pi44:" not in panel(browser)
    browser.find_element("link text", "13 more").send_keys(Keys.ENTER)
    assert "pi44: 1 loses this node" in panel(browser) and focused(browser) == "pi32"
    browser.find_element("link text", "pi2").click()
    browser.find_element("link text", "13 more").click()
    assert "pi31, pi32, pi33" in panel(browser) and "pi45" in panel(browser)


def test_missing_nodes_and_the_date(browser, show):
    browser.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "UTC"})
    browser.execute_cdp_cmd("Emulation.setLocaleOverride", {"locale": "en-US"})
    show(graphs.bereft())
    totals = " ".join(browser.find_element("id", "totals").text.split())
    assert totals.startswith("6 nodes and 5 links, with 3 missing, seen from house on Sep 21, 2025")
    assert (
        "Missing rover: since Sep 21, 2025, 2:01 PM, last reached by way of barn "
        "shed: since Sep 21, 2025, 1:06 PM, last reached directly "
        "10.77.0.9: since about Sep 19, 2025, 6:40 AM Weakest"
    ) in panel(browser)
    assert "Did not answer 10.77.0.5 Not asked 10.77.0.6" in panel(browser)
    ties = "return cy.$('.lastWay').map((e) => e.connectedNodes().map((n) => n.data('label')))"
    assert browser.execute_script(ties) == [["barn", "rover"], ["house", "shed"]]
    browser.click_on("rover")
    assert panel(browser).startswith("rover Missing since") and is_in_view(browser)


def test_labels_differ(browser, show):
    names = ("greenhouse-sensor-north", "greenhouse-sensor-south", "twin", "twin")
    show(graphs.chain(4) | {"nodes": [graphs.node(*one) for one in enumerate(names)]})
    labels = browser.execute_script("return cy.nodes().map((node) => node.style('label'))")
    assert labels == [
        "greenhouse-s…north",
        "greenhouse-s…south",
        "twin\n10.77.0.3",
        "twin\n10.77.0.4",
    ]


def test_dark_mode_is_followed_at_once(browser, show):
    show(graphs.farm())
    browser.prefer("dark")
    browser.until("cy.nodes().numericStyle('color')[0] > 200")
    for selector in ("body", "aside", "#fit"):
        element = browser.find_element("css selector", selector)
        paper, ink = (
            int(re.search(r"\d+", element.value_of_css_property(name))[0])
            for name in ("background-color", "color")
        )
        assert paper < 50 < 200 < ink


def test_a_screenshot(tmp_path):
    (tmp_path / "map.html").write_text(page(graphs.farm()), encoding="utf-8")
    screenshot(tmp_path / "map.html", tmp_path / "map.png", click="mast")
    picture = (tmp_path / "map.png").read_bytes()
    assert (int.from_bytes(picture[16:20]), int.from_bytes(picture[20:24])) == DESKTOP
