// The text beside the map. Strings enter the page only as text nodes, never as markup.
"use strict";

function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

// `choose` is called with a node's place, or with null for the overview.
function makePanel(mesh, choose) {
  const LISTED = 30;
  const { nodes, links } = mesh;
  const places = (test) => nodes.flatMap((node, at) => (test(node) ? [at] : []));
  const silent = places((node) => node.silent);
  const verb = silent.length ? "may" : "would";
  const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
  const note = (text) => make("p", { className: "note" }, text);
  const section = (title, ...body) => [make("h3", {}, title), body];
  const hedge = () =>
    silent.length && note("A node that did not answer may have links that this map lacks.");

  // <bdi> keeps a right-to-left name from reordering the text around it.
  function name(at) {
    const onclick = () => choose(at);
    const onkeydown = (event) => event.key === "Enter" && choose(at);
    const properties = { className: "name", role: "link", tabIndex: 0, title: nodes[at].address };
    return make("bdi", { ...properties, onclick, onkeydown }, nodes[at].name);
  }

  function names(list, between = ", ") {
    const shown = list.slice(0, LISTED).map((at, number) => [number && between, name(at)]);
    return make("p", {}, shown, list.length > LISTED && ` and ${list.length - LISTED} more`);
  }

  function linkTable(list, title, ends) {
    const row = (tag, ...cells) => make("tr", {}, cells.map((cell) => make(tag, {}, cell)));
    const rows = list.map((link) => {
      const sample = make("i", { className: `line ${link.grade}`, title: link.grade });
      return row("td", [sample, ends(link), link.inferred && " *"], link.out, link.back, link.cost);
    });
    return [
      make("table", {}, row("th", title, "Out", "Back", "Cost"), rows),
      list.some((link) => link.inferred) && note("* Known only from this node's routes."),
      list.some((link) => link.fewSamples) && note(mesh.fewSamplesNote),
    ];
  }

  function overview() {
    const gateways = places((node) => node.gateway);
    const apart = places((node) => node.apart);
    const few = links.filter((link) => link.fewSamples).length;
    const cuts = (at) =>
      make("p", {}, name(at), `: ${count(nodes[at].cuts.length, "node")} cut off`);
    const whole = apart.length ? "the nodes whose links are known" : "the mesh";
    return [
      note("Click a node for its details."),
      few && note(`${count(few, "link")} may yet be graded otherwise, having few samples.`),
      mesh.weakest.length &&
        section(
          "Weakest links on cheapest paths",
          linkTable(mesh.weakest, "Link", (link) => [name(link.a), " to ", name(link.b)]),
        ),
      mesh.splitting.length
        ? section(`Nodes whose loss ${verb} split the mesh`, mesh.splitting.map(cuts), hedge())
        : nodes.length > 2 && make("p", {}, `No single node's loss would split ${whole}.`),
      gateways.length && section("Gateways", names(gateways)),
      silent.length && section("Did not answer", names(silent)),
      apart.length && section("No known path from this node", names(apart)),
    ];
  }

  function details(at) {
    const node = nodes[at];
    const marks = [
      at === mesh.own && "This node.",
      node.gateway && "A gateway.",
      node.silent && "It did not answer.",
      node.apart && "No path to it is known.",
    ];
    const facts = node.facts.map(([title, values]) => [
      make("dt", {}, title),
      make("dd", {}, values.map((value) => make("div", {}, value))),
    ]);
    const turned = (link) => ({ ...link, a: link.b, b: link.a, out: link.back, back: link.out });
    const own = links
      .flatMap((link) => (link.a === at ? [link] : link.b === at ? [turned(link)] : []))
      .sort((one, other) => one.cost - other.cost);
    const path = pathTo(mesh, at);
    return [
      make("button", { className: "close", ariaLabel: "Close", onclick: () => choose(null) }, "×"),
      make("h2", {}, make("bdi", {}, node.name)),
      make("p", {}, marks.filter(Boolean).join(" ")),
      make("dl", {}, facts),
      path.length > 1 && section("Cheapest path", names(path, " → ")),
      node.cuts.length && section(`Its loss ${verb} cut off`, names(node.cuts), hedge()),
      own.length
        ? section(count(own.length, "link"), linkTable(own, "To", (link) => name(link.b)))
        : note("No link is known."),
    ];
  }

  const totals = `${count(nodes.length, "node")} and ${count(links.length, "link")}, seen from `;
  document.getElementById("totals").append(totals, name(mesh.own));
  return (at) => {
    const panel = document.getElementById("panel");
    panel.replaceChildren(make("div", {}, at === null ? overview() : details(at)));
    panel.scrollTop = 0;
  };
}

function pathTo(mesh, at) {
  const path = [];
  if (mesh.nodes[at].apart) return path;
  for (let step = at; step !== null; step = mesh.nodes[step].parent) path.unshift(step);
  return path;
}
