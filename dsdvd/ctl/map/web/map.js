// Draws the mesh, and answers clicks and keys.
"use strict";

const mesh = JSON.parse(document.getElementById("mesh").textContent);
const lastWays = mesh.nodes.flatMap(({ missing }, b) =>
  missing && missing.via !== null ? [{ a: missing.via, b }] : []);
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
const closer = () => zoomBy(1.4), further = () => zoomBy(1 / 1.4);
let frame = null; // The size that the picture was last fitted to.

function elements() {
  const classes = (flags) => Object.keys(flags).filter((flag) => flags[flag]);
  const edge = (id, { a, b }) => ({ id, source: `n${a}`, target: `n${b}` });
  const nodes = mesh.nodes.map(({ label, gateway, silent, unasked, missing, cuts }, at) => ({
    data: { id: `n${at}`, label },
    classes: classes({
      own: at === mesh.own, gateway, silent, unasked, missing, splitting: cuts.length,
    }),
  }));
  const edges = mesh.links.map((link) => ({
    data: edge(`l${link.at}`, link),
    classes: classes({
      [link.grade]: true, tree: isInTree(mesh, link), fewSamples: link.fewSamples,
    }),
  }));
  const traces = lastWays.map((way) => ({ data: edge(`w${way.b}`, way), classes: "lastWay" }));
  return [...nodes, ...edges, ...traces];
}

function styles() {
  const CROSS = "-1 -.7 -.7 -1 0 -.3 .7 -1 1 -.7 .3 0 1 .7 .7 1 0 .3 -.7 1 -1 .7 -.3 0";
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
      "text-background-color": color("paper"), "text-background-opacity": 0.85, "text-wrap": "wrap",
      "text-background-padding": 1, "text-events": "yes",
    },
    "node.silent, node.unasked": {
      "background-color": color("paper"),
      "border-width": 2, "border-style": "dashed", "border-color": color("node"),
    },
    "node.unasked": { "border-style": "solid", "border-width": 1 },
    "node.missing": {
      shape: "polygon", "shape-polygon-points": CROSS, "background-color": color("weak"),
      color: color("weak"), "font-style": "italic",
    },
    "node.gateway": {
      shape: "round-rectangle", width: 21, height: 21, "background-color": color("gateway"),
    },
    "node.gateway.silent, node.gateway.unasked": {
      "background-opacity": 0.35, "border-width": 2, "border-color": color("gateway"),
    },
    "node.own": {
      width: 23, height: 23, "background-color": color("own"), "font-weight": "bold",
      "border-width": 2.5, "border-color": color("ink"),
    },
    "node.splitting": {
      "outline-width": 2.5, "outline-offset": 5, "outline-color": color("ink"), "text-margin-y": 8,
    },
    edge: { "curve-style": "straight", width: 1.4, "overlay-opacity": 0 },
    "edge.lastWay": {
      events: "no", width: 1, "line-color": color("weak"), opacity: 0.6, "line-style": "dotted",
    },
    "edge.good": line("good", "solid"),
    "edge.fair": line("fair", "dashed", [9, 4]),
    "edge.weak": line("weak", "dashed", [4, 3]),
    "edge.unknown": line("unknown", "dotted"),
    // Only on the cheapest paths and round a chosen node, lest marks bury a crowded map.
    "edge.fewSamples.tree, edge.fewSamples.near": {
      label: "~", color: color("ink"), "font-family": "sans-serif", "font-size": 16,
      "text-background-color": color("paper"), "text-background-opacity": 1,
      "text-background-padding": 1,
    },
    "edge.tree": { width: 3, opacity: 1, "z-index": 1 },
    "edge.tree.fair": { width: 4 },
    "edge.tree.weak": { width: 6, "z-index": 2 },
    "edge.near": { opacity: 1 },
    "edge.far": { opacity: 0.12 },
    "edge.far.tree": { opacity: 0.3 },
    "node.far": { opacity: 0.55 },
    ".chosen": { "underlay-color": color("good"), "underlay-opacity": 0.3, "underlay-padding": 8 },
    "node.chosen": { "underlay-padding": 11, "underlay-shape": "ellipse", "font-weight": "bold" },
  };
  return Object.entries(rules).map(([selector, style]) => ({ selector, style }));
}

function arrange() {
  const bounds = cy.nodes().map((node) => node.boundingBox());
  const boxes = bounds.map(({ w, h }) => ({ w: w + 6, h: h + 4 }));
  const room = { w: Math.max(cy.width() - 110, 200), h: Math.max(cy.height() - 80, 200) };
  const centres = layOut(boxes, [...mesh.links, ...lastWays], room);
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

// Brings them into view, at a size at which names can be read if they fit.
function reveal(nodes) {
  const { x1, x2, y1, y2 } = cy.extent(), box = nodes.boundingBox();
  if (cy.zoom() >= 0.7 && x1 <= box.x1 && box.x2 <= x2 && y1 <= box.y1 && box.y2 <= y2) return;
  cy.zoom(Math.min(Math.max(cy.zoom(), 0.9), 0.9 * cy.width() / box.w, 0.9 * cy.height() / box.h));
  cy.center(nodes);
}

function choose(id) {
  showPanel(id);
  find.value = id?.[0] === "n" ? id : "";
  cy.elements().removeClass("chosen near far");
  if (id === null) return;
  const chosen = cy.$id(id).addClass("chosen");
  const ends = chosen.isNode() ? chosen : chosen.connectedNodes();
  let near = chosen.union(ends);
  if (chosen.isNode()) {
    const steps = pathTo(mesh, Number(id.slice(1)));
    const path = cy.collection(steps.map((step) => cy.$id(`n${step}`)[0]));
    near = chosen.closedNeighborhood().union(path).union(path.edgesWith(path).filter(".tree"));
  }
  cy.elements().difference(near.addClass("near")).addClass("far");
  reveal(ends);
}

// A phone that is turned gets a picture of the new shape.
function follow() {
  cy.resize();
  const now = { w: cy.width(), h: cy.height() };
  if (now.w === frame?.w && now.h === frame?.h) return;
  if (!frame || now.w < now.h !== frame.w < frame.h) arrange();
  frame = now;
  fit();
  document.body.dataset.drawn = `${now.w}x${now.h}`;
}

function onMapKey(event) {
  const STEP = 60;
  const act = {
    ArrowLeft: () => cy.panBy({ x: STEP, y: 0 }),
    ArrowRight: () => cy.panBy({ x: -STEP, y: 0 }),
    ArrowUp: () => cy.panBy({ x: 0, y: STEP }),
    ArrowDown: () => cy.panBy({ x: 0, y: -STEP }),
    "+": closer, "=": closer, "-": further, 0: fit,
  }[event.key];
  if (!act || event.ctrlKey || event.metaKey || event.altKey) return; // Those are the browser's.
  event.preventDefault();
  act();
}

document.title = `Mesh map from ${mesh.nodes[mesh.own].name}`;
find.append(
  ...mesh.nodes
    .map(({ name, address }) => (name === address ? name : `${name} (${address})`))
    .map((text, at) => new Option(mesh.nodes[at].missing ? `${text}, missing` : text, `n${at}`))
    .sort((one, other) => one.text.localeCompare(other.text, "en", { numeric: true })),
);
// Not `onkeydown = ...`: a handler of that kind cancels whatever it returns false for.
const on = (target, type, listener) => target.addEventListener(type, listener);
on(find, "change", () => choose(find.value || null));
on(document.getElementById("closer"), "click", closer);
on(document.getElementById("further"), "click", further);
on(document.getElementById("fit"), "click", fit);
on(document, "keydown", (event) => event.key === "Escape" && choose(null));
on(cy.container(), "keydown", onMapKey);
on(matchMedia("(prefers-color-scheme: dark)"), "change", () => cy.style(styles()));
cy.on("tap", ({ target }) => choose(target === cy ? null : target.id()));

choose(null);
new ResizeObserver(follow).observe(cy.container());
