// The text beside the map. Strings enter the page only as text nodes, never as markup.
"use strict";

function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

// `choose` is called with a node's id, such as "n3", a link's, such as "l0", or null for neither.
function makePanel(mesh, choose) {
  const NAMES = 30, ROWS = 5; // Listed at first.
  const { nodes, links } = mesh;
  const panel = document.getElementById("panel");
  const places = (test) => nodes.flatMap((node, at) => (test(node) ? [at] : []));
  const missing = places((node) => node.missing);
  const unheard = nodes.some((node) => node.silent || node.unasked);
  const verb = unheard ? "may" : "would";
  const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
  const note = (text) => make("p", { className: "note" }, text);
  const section = (title, ...body) => [make("h3", {}, title), body];
  const hedge = () =>
    unheard && note("A node that gave no answer may have links that this map lacks.");
  const date = (seconds) =>
    new Date(1000 * seconds).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

  // Not a <button>, which cannot break across lines.
  function action(properties, act, ...children) {
    const onclick = (event) => {
      event.preventDefault();
      act(event.currentTarget);
    };
    return make("a", { ...properties, href: "#", onclick }, children);
  }

  function opener(id, properties, ...children) {
    const element = action(properties, () => choose(id), children);
    element.dataset.opens = id;
    return element;
  }

  // <bdi> keeps a right-to-left name from reordering the text around it.
  const name = (at) =>
    opener(`n${at}`, { title: nodes[at].address }, make("bdi", {}, nodes[at].name));

  // The first few, and a way to the rest, which `place` puts in an element of its own.
  function some(items, limit, show, place) {
    if (items.length <= limit + 1) return items.map(show);
    const open = () => {
      const rest = make("template", {}, items.map(show).slice(limit));
      const first = rest.querySelector("a");
      more.replaceWith(...rest.childNodes);
      first.focus();
    };
    const more = place(action({}, open, `${items.length - limit} more`));
    return [items.slice(0, limit).map(show), more];
  }

  function names(list, between = ", ") {
    const show = (at, number) => [number && between, name(at)];
    return make("p", {}, some(list, NAMES, show, (more) => make("span", {}, between, more)));
  }

  const lines = (list, show) =>
    some(list, NAMES, (at) => make("p", {}, show(at)), (more) => make("p", {}, more));

  function linkTable(list, limit, title, ends) {
    const row = (tag, ...cells) => make("tr", {}, cells.map((cell) => make(tag, {}, cell)));
    const show = (link) => {
      const label = `The ${link.grade} link from ${nodes[link.a].name} to ${nodes[link.b].name}`;
      const line = make("i", { className: `line ${link.grade}` });
      const sample = opener(`l${link.at}`, { title: label, ariaLabel: label }, line);
      return row("td", [sample, ends(link), link.inferred && " *"], link.out, link.back, link.cost);
    };
    const rows = some(list, limit, show, (more) => row("td", more));
    return [
      make("table", {}, row("th", title, "Out", "Back", "Cost"), rows),
      list.some((link) => link.inferred) && note("* Known only from this node's routes."),
      list.some((link) => link.fewSamples) && note(mesh.fewSamplesNote),
    ];
  }

  function absence(at) {
    const { since, exact, via } = nodes[at].missing;
    const way = via === mesh.own ? "directly" : via !== null && ["by way of ", name(via)];
    return [`since ${exact ? "" : "about "}${date(since)}`, way && [", last reached ", way]];
  }

  // Each is who loses something, and what.
  function harms(at) {
    const { cuts, offline, fromHere } = nodes[at];
    const whom = fromHere ? "this node" : "the rest";
    const same = cuts.length && String(cuts) === String(offline);
    if (same) return [[cuts, `${whom} and the Internet`]];
    return [[cuts, whom], [offline, "the Internet"]].filter(([list]) => list.length);
  }

  function overview() {
    const listed = (title, test) => nodes.some(test) && section(title, names(places(test)));
    const ends = (link) => [name(link.a), " to ", name(link.b)];
    const weak = (title, list) =>
      list.length && section(title, linkTable(list, ROWS, "Link", ends));
    const few = links.filter((link) => link.fewSamples).length;
    const lose = ([{ length }, what]) => `${length} ${length === 1 ? "loses" : "lose"} ${what}`;
    const harm = (at) => [name(at), `: ${harms(at).map(lose).join("; ")}`];
    const whole = nodes.some((node) => node.apart) ? "the nodes whose links are known" : "the mesh";
    return [
      note("Choose a node or a link for its details."),
      few && note(`${count(few, "link")} may yet be graded otherwise, having few samples.`),
      missing.length && section("Missing", lines(missing, (at) => [name(at), ": ", absence(at)])),
      weak("Weakest links on cheapest paths", mesh.weakest),
      weak("Weakest links that those avoid", mesh.avoided),
      mesh.splitting.length
        ? section(`What one node's loss ${verb} do`, lines(mesh.splitting, harm), hedge())
        : links.length > 1 && make("p", {}, `No single node's loss would split ${whole}.`),
      listed("Gateways", (node) => node.gateway),
      listed("Did not answer", (node) => node.silent),
      listed("Not asked", (node) => node.unasked),
      listed("No known path from this node", (node) => node.apart),
    ];
  }

  function heading(...title) {
    return [
      make("button", { className: "close", ariaLabel: "Close", onclick: () => choose(null) }, "×"),
      make("h2", { tabIndex: -1 }, title),
    ];
  }

  function facts(list) {
    const values = (all) => make("dd", {}, all.map((value) => make("div", {}, value)));
    return make("dl", {}, list.map(([title, all]) => [make("dt", {}, title), values(all)]));
  }

  function nodeDetails(at) {
    const node = nodes[at];
    const top = heading(make("bdi", {}, node.name));
    if (node.missing) return [top, make("p", {}, "Missing ", absence(at), "."), facts(node.facts)];
    const marks = [
      at === mesh.own && "This node.",
      node.gateway && "A gateway.",
      node.silent && "It did not answer.",
      node.unasked && "It was not asked.",
      node.apart && "No path to it is known.",
    ];
    const turned = (link) => ({ ...link, a: link.b, b: link.a, out: link.back, back: link.out });
    const own = links
      .flatMap((link) => (link.a === at ? [link] : link.b === at ? [turned(link)] : []))
      .sort((one, other) => one.cost - other.cost);
    const path = pathTo(mesh, at);
    return [
      top,
      make("p", {}, marks.filter(Boolean).join(" ")),
      facts(node.facts),
      path.length > 1 && section("Cheapest path", names(path, " → ")),
      harms(at).map(([who, what]) => section(`Without it, these ${verb} lose ${what}`, names(who))),
      harms(at).length && hedge(),
      own.length
        ? section(count(own.length, "link"), linkTable(own, NAMES, "To", (link) => name(link.b)))
        : note("No link is known."),
    ];
  }

  function linkDetails(link) {
    const { a, b, grade } = link;
    const way = (from, to, share) => [[name(from), " to ", name(to)], [share]];
    return [
      heading(make("bdi", {}, nodes[a].name), " and ", make("bdi", {}, nodes[b].name)),
      make(
        "p",
        {},
        grade === "unknown" ? "Its loss is unknown. " : `A ${grade} link. `,
        isInTree(mesh, link) ? "A cheapest path crosses it." : "The cheapest paths avoid it.",
      ),
      facts([way(a, b, link.out), way(b, a, link.back), ["Cost", [link.cost]]]),
      link.inferred && note("It is known only from this node's routes."),
      link.fewSamples && note(mesh.fewSamplesNote),
    ];
  }

  function age() {
    const seconds = Date.now() / 1000 - mesh.time;
    const [unit, size] = [["day", 86400], ["hour", 3600], ["minute", 60]]
      .find(([, size]) => seconds >= 2 * size) ?? [];
    return unit ? ` (${Math.floor(seconds / size)} ${unit}s ago)` : "";
  }

  const gone = missing.length ? `, with ${missing.length} missing` : "";
  const present = count(nodes.length - missing.length, "node");
  const totals = `${present} and ${count(links.length, "link")}${gone}, seen from `;
  const made = make("time", { dateTime: new Date(1000 * mesh.time).toISOString() });
  const showAge = () => (made.textContent = date(mesh.time) + age());
  showAge();
  setInterval(showAge, 60_000);
  document.getElementById("totals").append(totals, name(mesh.own), " on ", made);

  let shown = null;
  return (id) => {
    const details = (at) => (id[0] === "n" ? nodeDetails(at) : linkDetails(links[at]));
    const hadFocus = panel.contains(document.activeElement);
    const body = id === null ? overview() : details(Number(id.slice(1)));
    panel.replaceChildren(make("div", {}, body));
    panel.scrollTop = 0;
    // What had the focus is gone, and the keyboard must not lose its place.
    const next = panel.querySelector(id === null ? `[data-opens="${shown}"]` : "h2");
    if (hadFocus) (next ?? panel).focus();
    shown = id;
  };
}

function pathTo(mesh, at) {
  const path = [];
  if (mesh.nodes[at].apart) return path;
  for (let step = at; step !== null; step = mesh.nodes[step].parent) path.unshift(step);
  return path;
}

function isInTree({ nodes }, { a, b }) {
  return (nodes[a].parent === b || nodes[b].parent === a) && !nodes[a].apart;
}
