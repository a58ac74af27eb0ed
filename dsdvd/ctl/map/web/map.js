// Draws the mesh, and answers clicks.
"use strict";

const mesh = JSON.parse(document.getElementById("mesh").textContent);
const cy = cytoscape({
  container: document.getElementById("map"),
  elements: elements(),
  style: styles(),
  layout: { name: "preset" },
  maxZoom: 3,
  minZoom: 0.05,
  autounselectify: true,
  boxSelectionEnabled: false,
  // A finger that lands on a node means to pan.
  autoungrabify: matchMedia("(pointer: coarse)").matches,
});
const find = document.getElementById("find");
const showPanel = makePanel(mesh, choose);

function elements() {
  const LONGEST_LABEL = 18;
  const classes = (flags) => Object.keys(flags).filter((flag) => flags[flag]);
  const nodes = mesh.nodes.map(({ name, address, gateway, silent, cuts }, at) => {
    const letters = [...name];
    // Addresses differ at their ends.
    const kept = name === address ? ["…", ...letters.slice(1 - LONGEST_LABEL)]
      : [...letters.slice(0, LONGEST_LABEL - 1), "…"];
    return {
      data: { id: `n${at}`, at, label: letters.length > LONGEST_LABEL ? kept.join("") : name },
      classes: classes({ own: at === mesh.own, gateway, silent, splitting: cuts.length }),
    };
  });
  const edges = mesh.links.map(({ a, b, grade, fewSamples }, at) => {
    const arrives = (from, to) => mesh.nodes[to].parent === from && !mesh.nodes[to].apart;
    return {
      data: { id: `l${at}`, source: `n${a}`, target: `n${b}` },
      classes: classes({ [grade]: true, tree: arrives(a, b) || arrives(b, a), fewSamples }),
    };
  });
  return [...nodes, ...edges];
}

function styles() {
  const color = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
  // The more links there are of a grade, the fainter, so that the exceptions stand out.
  const line = (grade, style, dashes = [1, 1]) => {
    const alike = mesh.links.filter((link) => link.grade === grade).length;
    const opacity = alike > 100 ? 0.3 : alike > 15 ? 0.5 : 0.9;
    const pattern = { "line-style": style, "line-dash-pattern": dashes };
    return { "line-color": color(grade), opacity, ...pattern };
  };
  const rules = {
    node: {
      width: 16, height: 16, "background-color": color("node"),
      label: "data(label)", color: color("ink"), "font-family": "sans-serif",
      "font-size": mesh.nodes.length > 50 ? 12 : 14, "text-valign": "bottom", "text-margin-y": 4,
      "text-background-color": "#fff", "text-background-opacity": 0.85,
      "text-background-padding": 1, "text-events": "yes",
    },
    "node.silent": {
      "background-color": "#fff",
      "border-width": 2, "border-style": "dashed", "border-color": color("node"),
    },
    "node.gateway": {
      shape: "round-rectangle", width: 21, height: 21, "background-color": color("gateway"),
    },
    "node.own": {
      width: 23, height: 23, "background-color": color("own"), "font-weight": "bold",
      "border-width": 2.5, "border-color": color("ink"),
    },
    "node.splitting": {
      "outline-width": 2.5, "outline-offset": 5, "outline-color": color("ink"), "text-margin-y": 8,
    },
    edge: { "curve-style": "straight", width: 1.4, events: "no" },
    "edge.good": line("good", "solid"),
    "edge.fair": line("fair", "dashed", [9, 4]),
    "edge.weak": line("weak", "dashed", [4, 3]),
    "edge.unknown": line("unknown", "dotted"),
    // Only on the cheapest paths and round a chosen node, lest marks bury a crowded map.
    "edge.fewSamples.tree, edge.fewSamples.near": {
      label: "~", color: color("ink"), "font-family": "sans-serif", "font-size": 16,
      "text-background-color": "#fff", "text-background-opacity": 1, "text-background-padding": 1,
    },
    "edge.tree": { width: 3, opacity: 1, "z-index": 1 },
    "edge.tree.fair": { width: 4 },
    "edge.tree.weak": { width: 6, "z-index": 2 },
    "edge.near": { opacity: 1 },
    "edge.far": { opacity: 0.12 },
    "edge.far.tree": { opacity: 0.3 },
    "node.far": { opacity: 0.55 },
    "node.chosen": {
      "underlay-color": color("good"), "underlay-opacity": 0.3, "underlay-padding": 11,
      "underlay-shape": "ellipse", "font-weight": "bold",
    },
  };
  return Object.entries(rules).map(([selector, style]) => ({ selector, style }));
}

function arrange() {
  const bounds = cy.nodes().map((node) => node.boundingBox());
  const boxes = bounds.map(({ w, h }) => ({ w: w + 6, h: h + 4 }));
  const frame = { w: Math.max(cy.width() - 110, 200), h: Math.max(cy.height() - 80, 200) };
  const centres = layOut(boxes, mesh.links, frame);
  // A node is above its label, so not in the centre of its box.
  const lifts = cy.nodes().map((node, at) => bounds[at].y1 + bounds[at].h / 2 - node.position().y);
  cy.nodes().positions((_, at) => ({ x: centres[at].x, y: centres[at].y - lifts[at] }));
}

function fit() {
  cy.fit(16);
  cy.zoom(Math.min(cy.zoom(), 1.25));
  cy.center();
}

function zoomBy(factor) {
  const renderedPosition = { x: cy.width() / 2, y: cy.height() / 2 };
  cy.zoom({ level: cy.zoom() * factor, renderedPosition });
}

// Brings a node into view, at a size at which its name can be read.
function reveal(node) {
  const { x1, x2, y1, y2 } = cy.extent(), { x, y } = node.position();
  if (cy.zoom() >= 0.7 && x1 < x && x < x2 && y1 < y && y < y2) return;
  cy.zoom(Math.max(cy.zoom(), 0.9));
  cy.center(node);
}

function choose(at) {
  showPanel(at);
  find.value = at ?? "";
  cy.elements().removeClass("chosen near far");
  if (at === null) return;
  const node = cy.$id(`n${at}`).addClass("chosen");
  const path = cy.collection(pathTo(mesh, at).map((step) => cy.$id(`n${step}`)[0]));
  const near = node.closedNeighborhood().union(path).union(path.edgesWith(path).filter(".tree"));
  cy.elements().difference(near.addClass("near")).addClass("far");
  reveal(node);
}

document.title = `Mesh map from ${mesh.nodes[mesh.own].name}`;
find.append(
  ...mesh.nodes
    .map(({ name, address }) => (name === address ? name : `${name} (${address})`))
    .map((text, at) => new Option(text, at))
    .sort((one, other) => one.text.localeCompare(other.text, "en", { numeric: true })),
);
find.onchange = () => choose(find.value === "" ? null : Number(find.value));
document.getElementById("closer").onclick = () => zoomBy(1.4);
document.getElementById("further").onclick = () => zoomBy(1 / 1.4);
document.getElementById("fit").onclick = fit;
document.onkeydown = (event) => event.key === "Escape" && choose(null);
cy.on("tap", ({ target }) => choose(target === cy ? null : target.data("at")));

choose(null);
cy.resize(); // The text has now taken its room.
arrange();
fit();
cy.one("render", () => (document.body.dataset.drawn = "yes"));
