// Places the nodes. Cytoscape's own layouts are either random or blind to distance; this one is
// stress majorization (Gansner, Koren and North), so the same mesh always makes the same picture.
"use strict";

const layOut = (() => {
  const GOLDEN_ANGLE = 2.399963;
  const LONGEST_STEP = 170; // Pixels to a hop, so that a small mesh does not fly apart.
  const MOST_STRETCH = 1.7;
  const ROOM = 2.3; // The picture's area, over that of its nodes and labels.

  // Between all pairs. A lossy link is most likely a long one.
  function distances(count, links) {
    const rows = Array.from({ length: count }, () => new Float32Array(count).fill(Infinity));
    for (const { a, b, quality } of links) {
      rows[a][b] = rows[b][a] = 1 + 1.5 * Math.sqrt(Math.max(0, 1 - (quality ?? 0.9)));
    }
    rows.forEach((row, at) => (row[at] = 0));
    rows.forEach((via, k) => {
      for (const row of rows) {
        const first = row[k];
        if (first === Infinity) continue;
        for (let j = 0; j < count; j++) if (first + via[j] < row[j]) row[j] = first + via[j];
      }
    });
    return rows;
  }

  // Starts from each node's distance to far-apart pivots, which leaves few folds to undo.
  function start(rows) {
    const best = (score) => rows.reduce((top, _, at) => (score(at) > score(top) ? at : top), 0);
    const a = best((at) => rows[0][at]);
    const b = best((at) => rows[a][at]);
    const c = best((at) => Math.min(rows[a][at], rows[b][at]));
    const span = 2 * rows[a][b] || 1;
    return rows.map((row, at) => ({
      x: (row[a] ** 2 - row[b] ** 2) / span + 0.2 * Math.cos(at * GOLDEN_ANGLE),
      y: row[c] + 0.2 * Math.sin(at * GOLDEN_ANGLE),
    }));
  }

  function relax(points, rows) {
    const rounds = Math.min(300, Math.max(40, 4e7 / points.length ** 2));
    for (let round = 0; round < rounds; round++) {
      // Far pairs count fully at first, to unfold the whole before the detail.
      const coarse = round < rounds / 3;
      points.forEach((point, i) => {
        let x = 0, y = 0, total = 0;
        for (let j = 0; j < points.length; j++) {
          if (j === i) continue;
          const wanted = rows[i][j], weight = coarse ? 1 : 1 / (wanted * wanted);
          const dx = point.x - points[j].x, dy = point.y - points[j].y;
          const ratio = wanted / (Math.sqrt(dx * dx + dy * dy) || 1);
          x += weight * (points[j].x + dx * ratio);
          y += weight * (points[j].y + dy * ratio);
          total += weight;
        }
        if (total) Object.assign(point, { x: x / total, y: y / total });
      });
    }
  }

  function extent(points, axis) {
    const values = points.map((point) => point[axis]);
    return Math.max(...values) - Math.min(...values) || 1e-6;
  }

  // Turns the long axis along the frame's, and scales to fill the frame.
  function fill(points, width, height) {
    const mean = (value) => points.reduce((sum, p) => sum + value(p), 0) / points.length;
    const cx = mean((p) => p.x), cy = mean((p) => p.y);
    const skew = mean((p) => 2 * (p.x - cx) * (p.y - cy));
    const spread = mean((p) => (p.x - cx) ** 2 - (p.y - cy) ** 2);
    const angle = (width < height ? Math.PI / 2 : 0) - Math.atan2(skew, spread) / 2;
    const cos = Math.cos(angle), sin = Math.sin(angle);
    for (const p of points) [p.x, p.y] = [p.x * cos - p.y * sin, p.x * sin + p.y * cos];
    const longest = LONGEST_STEP * Math.max(1, points.length / 8);
    const sx = Math.min(width / extent(points, "x"), longest);
    const sy = Math.min(height / extent(points, "y"), longest);
    for (const p of points) {
      p.x *= Math.min(sx, sy * MOST_STRETCH);
      p.y *= Math.min(sy, sx * MOST_STRETCH);
    }
  }

  // Pushes overlapping boxes apart, and enlarges the whole whenever that alone does not settle.
  function separate(points) {
    for (let round = 1, moved = true; moved; round++) {
      moved = false;
      for (let i = 0; i < points.length; i++) {
        for (let j = 0; j < i; j++) {
          const p = points[i], q = points[j];
          const overX = (p.w + q.w) / 2 - Math.abs(p.x - q.x);
          const overY = (p.h + q.h) / 2 - Math.abs(p.y - q.y);
          if (overX <= 0 || overY <= 0) continue;
          const axis = overX < overY ? "x" : "y";
          const push = (Math.min(overX, overY) / 2 + 0.5) * (p[axis] < q[axis] ? -1 : 1);
          p[axis] += push;
          q[axis] -= push;
          moved = true;
        }
      }
      if (round % 25 === 0) for (const p of points) [p.x, p.y] = [p.x * 1.06, p.y * 1.06];
    }
  }

  // Parts with no link between them have no distance, so the smaller ones go in rows below.
  function stack(parts, width) {
    let x = 0, y = 0, rowHeight = 0;
    for (const part of parts) {
      const left = Math.min(...part.map((p) => p.x - p.w / 2));
      const top = Math.min(...part.map((p) => p.y - p.h / 2));
      const w = Math.max(...part.map((p) => p.x + p.w / 2)) - left;
      const h = Math.max(...part.map((p) => p.y + p.h / 2)) - top;
      if (x && x + w > width) [x, y, rowHeight] = [0, y + rowHeight, 0];
      for (const p of part) [p.x, p.y] = [p.x - left + x, p.y - top + y];
      x = part === parts[0] ? Infinity : x + w + 10;
      rowHeight = Math.max(rowHeight, h + 10);
    }
  }

  // `boxes` has the width and height of each node with its label. Returns their centres.
  return (boxes, links, frame) => {
    const rows = distances(boxes.length, links);
    const groups = new Map();
    rows.forEach((row, at) => {
      const first = row.findIndex(Number.isFinite);
      groups.set(first, [...(groups.get(first) ?? []), at]);
    });
    const needed = ROOM * boxes.reduce((sum, { w, h }) => sum + w * h, 0);
    const growth = Math.max(1, Math.sqrt(needed / (frame.w * frame.h)));
    const width = frame.w * growth, height = frame.h * growth - (groups.size > 1 ? 60 : 0);
    const largestFirst = [...groups.values()].sort((a, b) => b.length - a.length);
    const placed = [];
    const parts = largestFirst.map((members) => {
      const within = members.map((i) => Float32Array.from(members, (j) => rows[i][j]));
      const points = start(within).map((point, at) => ({ ...point, ...boxes[members[at]] }));
      const share = Math.sqrt(members.length / boxes.length);
      relax(points, within);
      fill(points, width * share, Math.max(height, 100) * share);
      separate(points);
      members.forEach((member, at) => (placed[member] = points[at]));
      return points;
    });
    stack(parts, width);
    return placed.map(({ x, y }) => ({ x, y }));
  };
})();
