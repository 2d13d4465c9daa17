"use strict";
// The run's data, and three kinds of chart, each of which gives its values to a pointer, a tap or the keys. Every x is a share of the width. All text goes in as text nodes.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent), { groups, members } = data;
// Under --no-ids, the data hold no figures of a small group.
const shownGroups = groups.filter((group) => !group.withheld);
const unit = data.byShape ? "times its own average" : data.unit;
const GREY = "#6b7480", INK = "#1c2430", MORE = "#b2182b", LESS = "#2166ac";
const shade = (colour, strength) => colour + Math.round(255 * Math.min(strength || 0, 1)).toString(16).padStart(2, "0");

function element(tag, parent, attributes = {}, text = "") {
  const drawn = tag === "svg" || parent instanceof SVGElement;
  const node = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

const figure = (value) => (Number.isFinite(value) ? value.toLocaleString("en", { maximumSignificantDigits: 3 }) : "–");
const clipped = (text, most) => ([...text].length > most ? [...text].slice(0, most - 1).join("") + "…" : text);
const ruler = Object.assign(document.createElement("canvas").getContext("2d"), { font: "11px system-ui, sans-serif" });
const widthOf = (text) => ruler.measureText(text).width;
const nearest = (xs, x) => xs.reduce((best, each, i) => (Math.abs(each - x) < Math.abs(xs[best] - x) ? i : best), 0);
const binAt = (edges, x) => Math.max(0, Math.min(edges.length - 2, edges.findLastIndex((edge) => edge <= x)));

const counted = (count, noun) => `${count.toLocaleString("en")} ${count === 1 ? noun.one : noun.many}`;
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

// At a point of the window. It then moves with the page.
function showTip(x, y, text) {
  const tip = byId("tip");
  tip.hidden = !text;
  if (!text) return;
  tip.textContent = text;
  tip.style.left = "0";
  tip.style.left = `${scrollX + Math.max(4, Math.min(x + 14, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${scrollY + y + 14}px`;
}

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

// Has a picture tell its values. `box()` is its plotting area in the window, and `textAt(x, y, byKeys)` takes shares of that.
// The arrow keys go by `steps` across and up. After a tap the values stay until something else is touched.
function readable(node, { title, box, textAt, steps: [across, up], onLeave = () => {} }) {
  let column = Math.floor(across / 2), row = Math.floor(up / 2);
  const leave = () => {
    showTip(0, 0, "");
    onLeave();
  };
  const showCell = () => {
    const area = box(), x = (column + 0.5) / across, y = (row + 0.5) / up;
    showTip(area.left + x * area.width, area.top + (1 - y) * area.height, textAt(x, y, true));
  };
  const showPointed = (event) => {
    const area = box(), within = (share) => Math.min(Math.max(share, 0), 0.9999);
    const x = within((event.clientX - area.left) / area.width), y = within(1 - (event.clientY - area.top) / area.height);
    showTip(event.clientX, event.clientY, textAt(x, y, false));
  };
  node.tabIndex = 0;
  node.setAttribute("role", "img");
  node.setAttribute("aria-label", `${title}. The arrow keys give its values.`);
  for (const name of ["pointermove", "pointerdown", "click"]) node.addEventListener(name, showPointed);
  node.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && leave());
  node.addEventListener("focus", () => node.matches(":focus-visible") && showCell());
  node.addEventListener("blur", leave);
  node.addEventListener("keydown", (event) => {
    if (event.key === "Escape") leave();
    const [right, higher] = ARROWS[event.key] ?? [0, 0];
    if (!right && !(higher && up > 1)) return;
    event.preventDefault();
    column = Math.min(Math.max(column + right, 0), across - 1);
    row = Math.min(Math.max(row + higher, 0), up - 1);
    showCell();
  });
}
document.addEventListener("pointerdown", () => showTip(0, 0, ""), { capture: true });

// Charts are drawn at their true size, so that text is as large on a phone, and again when that size changes.
const drawings = new WeakMap();
const resized = new ResizeObserver((entries) => requestAnimationFrame(() => entries.forEach((entry) => drawings.get(entry.target)())));

// `draw` gets the plotting area, and returns a function from a point of it, in shares, to the text for that point.
function chart(parent, { height, left = 40, ticks = [], title, steps = [48, 1] }, draw) {
  const host = element("div", parent, { class: "chart", style: `height: ${height}px` });
  let area = null, textAt = () => "";
  const redraw = () => {
    const width = host.clientWidth;
    if (!width || width === area?.drawnAt) return;
    host.replaceChildren();
    host.style.setProperty("--drawn", `${width}px`);
    const svg = element("svg", host, { width, height, "aria-hidden": true });
    area = { host, svg, left, top: 16, width: width - left - 16, height: height - 36, drawnAt: width };
    area.x = (share) => left + share * area.width;
    area.y = (share) => area.top + (1 - share) * area.height;
    const room = Math.max(0, ...ticks.map(([, label]) => widthOf(label))) + 8;
    const every = Math.ceil((room * (ticks.length - 1)) / area.width) || 1;
    ticks.forEach(([share, label, labelAt = share], i) => {
      element("path", svg, { d: `M${area.x(share)},${area.y(0)}v4`, stroke: "#9aa4b1" });
      const x = Math.max(widthOf(label) / 2, Math.min(area.x(labelAt), width - widthOf(label) / 2));
      if (i % every === 0) element("text", svg, { x, y: height - 4, "text-anchor": "middle" }, label);
    });
    textAt = draw(area);
  };
  const box = () => {
    redraw();
    const whole = host.getBoundingClientRect();
    return { left: whole.left + left, top: whole.top + area.top, width: area.width, height: area.height };
  };
  readable(host, { title, box, steps, textAt: (...point) => textAt(...point), onLeave: () => host.querySelector(".cursor")?.removeAttribute("d") });
  drawings.set(host, redraw);
  resized.observe(host);
  return host;
}

function canvasUnder(area, width, height) {
  const style = `left: ${area.left}px; top: ${area.top}px; width: ${area.width}px; height: ${area.height}px`;
  const canvas = element("canvas", area.host, { width, height, style });
  area.host.prepend(canvas);
  return canvas;
}

// A series has `x`, or `edges` if it is steps. A band has `low` and `high` for `y`, and stays out of the key.
function lineChart(parent, { series, ticks, unit, labelAt, height = 170, keyed = true, steps = data.week ? 168 : 48 }) {
  const peak = (values) => values.reduce((most, value) => (value > most ? value : most), 1e-12);
  const lines = series.filter((one) => one.y), highest = peak(lines.map((one) => peak(one.y)));
  const most = Math.min(Math.max(highest, ...series.map((one) => peak(one.high || []))), 2 * highest);
  const power = 10 ** Math.floor(Math.log10(most / 3)), step = [1, 2, 5, 10].find((n) => n * power >= most / 4) * power;
  const top = 1.03 * most, levels = Array.from({ length: Math.floor(top / step) + 1 }, (_, i) => i * step);
  chart(parent, { height, ticks, left: 10 + Math.max(...levels.map((level) => widthOf(figure(level)))), title: `${clipped(lines.map((one) => one.name).join(", "), 200)}: ${unit}`, steps: [steps, 1] }, (area) => {
    element("text", area.svg, { x: 0, y: 10 }, unit);
    for (const level of levels) {
      element("path", area.svg, { d: `M${area.left},${area.y(level / top)}h${area.width}`, stroke: "#e1e5ea" });
      element("text", area.svg, { x: area.left - 5, y: area.y(level / top) + 4, "text-anchor": "end" }, figure(level));
    }
    const point = (x, y) => (Number.isFinite(y) ? `${area.x(x).toFixed(1)},${area.y(Math.min(y / top, 1)).toFixed(1)}` : null);
    const points = (one, ys) => ys.flatMap((y, i) => (one.edges ? [point(one.edges[i], y), point(one.edges[i + 1], y)] : point(one.x[i], y)));
    const path = (some) => some.map((at, i) => (at ? (some[i - 1] ? "L" : `M${at}L`) + at : "")).join("");
    for (const one of series) {
      const stroke = { fill: "none", stroke: one.colour, "stroke-width": one.width || 2, "stroke-dasharray": one.dashed ? "5 4" : "none", "stroke-linecap": "round", "stroke-linejoin": "round" };
      if (one.y) element("path", area.svg, { d: path(points(one, one.y)), ...stroke });
      else element("path", area.svg, { d: path([...points(one, one.low), ...points(one, one.high).reverse()]), fill: one.colour, opacity: one.opacity });
    }
    const cursor = element("path", area.svg, { stroke: "#9aa4b1", class: "cursor" });
    return (x) => {
      cursor.setAttribute("d", `M${area.x(x)},${area.top}v${area.height}`);
      const values = series.slice(0, 24).map((one) => {
        const i = one.edges ? binAt(one.edges, x) : nearest(one.x, x);
        return `${clipped(one.name, 100)}: ${one.y ? figure(one.y[i]) : `${figure(one.low[i])} to ${figure(one.high[i])}`}`;
      });
      return [labelAt(x), ...values].join("\n");
    };
  });
  if (!keyed) return;
  const key = element("p", parent, { class: "key" });
  for (const one of lines) {
    const entry = element("span", key);
    element("span", entry, { class: "swatch", style: `background: ${one.colour}` });
    entry.append(one.name + (one.dashed ? " (dashed)" : ""));
  }
}

// `colourAt(row, column)` and `textAt(row, column)` describe each cell. Rows run from the top.
// Names that were cut could read alike. So if any is too long, the rows have numbers, and a key has the names.
function cellChart(parent, { rows, columns, ticks, colourAt, textAt, title, rowHeight = 18 }) {
  const parts = rows.map((name) => name.match(/^(.*?)(?: \(group (\d+)\))?$/s));
  const fits = parts.every(([, name]) => [...name].length <= (parent.clientWidth < 640 ? 16 : 32));
  const names = parts.map(([, name, number], row) => (fits ? [number, name].filter(Boolean).join(" ") : (number ?? `${row + 1}`)));
  const left = 10 + Math.max(...names.map(widthOf));
  chart(parent, { height: 36 + rowHeight * rows.length, left, ticks, title, steps: [Math.min(columns, 168), rows.length] }, (area) => {
    const canvas = canvasUnder(area, columns, rows.length), pen = canvas.getContext("2d");
    canvas.className = "cells";
    names.forEach((name, row) => {
      element("text", area.svg, { x: left - 5, y: area.top + rowHeight * (row + 0.5) + 4, "text-anchor": "end" }, name);
      element("path", area.svg, { d: `M${left},${area.top + rowHeight * row}h${area.width}`, stroke: "#fff" });
      for (let column = 0; column < columns; column++) {
        pen.fillStyle = colourAt(row, column);
        pen.fillRect(column, row, 1, 1);
      }
    });
    return (x, y) => textAt(Math.min(Math.floor((1 - y) * rows.length), rows.length - 1), Math.min(Math.floor(x * columns), columns - 1));
  });
  if (fits) return;
  const key = element("p", parent, { class: "key" });
  parts.forEach(([, name], row) => element("span", key, {}, `${names[row]}: ${clipped(name, 100)}`));
}

// The furthest dots are drawn at the edge, so that a stray one does not squash the rest.
function dotChart(parent, { xs, ys, colourOf, textOf, onChoose, title }) {
  const shown = xs.map((_, i) => i).filter((i) => xs[i] !== null);
  const [across, up] = [xs, ys].map((values) => {
    const sorted = shown.map((i) => values[i]).sort((a, b) => a - b), cut = Math.floor(sorted.length * 0.01);
    const low = sorted[cut], span = sorted[sorted.length - 1 - cut] - low || 1;
    return values.map((value) => Math.min(0.99, Math.max(0.01, 0.07 + (0.86 * (value - low)) / span)));
  });
  let pointed = null;
  const host = chart(parent, { height: 380, left: 2, title, steps: [24, 16] }, (area) => {
    const pen = canvasUnder(area, 2 * area.width, 2 * area.height).getContext("2d");
    element("rect", area.svg, { x: area.left, y: area.top, width: area.width, height: area.height, fill: "transparent", stroke: "#dde2e8" });
    pen.globalAlpha = shown.length > 2000 ? 0.5 : 0.8;
    for (const i of shown) {
      pen.fillStyle = colourOf(i);
      pen.beginPath();
      pen.arc(2 * area.width * across[i], 2 * area.height * (1 - up[i]), shown.length > 2000 ? 3.5 : 7, 0, 7);
      pen.fill();
    }
    return (x, y, byKeys) => {
      const distance = (i) => Math.hypot((across[i] - x) * area.width, (up[i] - y) * area.height);
      const best = shown.reduce((a, b) => (distance(b) < distance(a) ? b : a));
      pointed = byKeys || distance(best) < 24 ? best : null;
      return pointed === null ? "" : textOf(best);
    };
  });
  host.addEventListener("click", () => pointed !== null && onChoose(pointed, host));
  host.addEventListener("keydown", (event) => event.key === "Enter" && pointed !== null && onChoose(pointed, host));
}

// The legend of a picture in shades of one colour.
function shadesKey(parent, colour, low, high) {
  const scale = element("div", parent, { class: "scale" });
  element("span", scale, {}, low);
  element("i", scale, { style: `background: linear-gradient(to right, ${shade(colour, 0)}, ${colour})` });
  element("span", scale, {}, high);
}

function unpacked({ curves, top }, cells) {
  const bytes = atob(curves), code = (row, cell) => bytes.charCodeAt(row * cells + cell);
  return (row) => Array.from({ length: cells }, (_, cell) => (code(row, cell) < 255 ? top[row] * (code(row, cell) / 254) ** 2 : NaN));
}
