// The page: fills its places from the run's data.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent), { groups, members, ticks } = data;
const everyone = members.id.map((_, i) => i);
const GREY = "#6b7480", INK = "#1c2430", PAGE = 25, CARDS = 6;
const unit = data.byShape ? "times its own average" : data.unit;
const labelAt = (x) => data.labels[nearest(data.x, x)];
const meanOver = (values, from, to) => {
  const inside = values.filter((_, i) => data.x[i] >= from - 1e-6 && data.x[i] <= to + 1e-6);
  return inside.length ? inside.reduce((a, b) => a + b) / inside.length : values[nearest(data.x, (from + to) / 2)];
};
const lineOf = (group, scale = 1) => ({ name: group.title, colour: group.colour, x: data.x, y: group.rate.map((y) => y * scale) });
const shade = (colour, strength) => colour + Math.round(255 * Math.min(strength || 0, 1)).toString(16).padStart(2, "0");

function drawOverview() {
  if (byId("overlay")) lineChart(byId("overlay"), { series: groups.map((group) => lineOf(group)), ticks, unit, labelAt, height: 220 });
  if (!byId("strips")) return;
  const floor = 0.05 * Math.max(...data.overall), columns = data.x.length - 1;
  const ratio = (row, i) => (groups[row].rate[i] + floor) / (data.overall[i] + floor);
  cellChart(byId("strips"), {
    title: "Each group against the overall pattern", rows: groups.map((group) => group.title), columns, ticks,
    rowHeight: Math.max(16, Math.min(40, 184 / groups.length)),
    colourAt: (row, i) => shade(ratio(row, i) > 1 ? "#b2182b" : "#2166ac", Math.abs(Math.log2(ratio(row, i))) / (data.byShape ? 1.5 : 3)),
    textAt: (row, i) => `${groups[row].title}, ${data.labels[i]}\n${figure(groups[row].rate[i])}, against ${figure(data.overall[i])} overall`,
  });
}

function drawGroup(group, place) {
  const card = byId(`group-${place}`), { colour, spread, band } = group;
  const series = [
    spread && { name: "Most members", colour, edges: data.edges, low: spread[0], high: spread[1], opacity: 0.2 },
    band && { name: "The line, 95% sure", colour, x: data.x, low: band[0], high: band[1], opacity: spread ? 0 : 0.25 },
    groups.length > 1 && { name: "Everyone", colour: GREY, x: data.x, y: data.overall, dashed: true, width: 1.3 },
    lineOf(group),
  ];
  lineChart(card, { series: series.filter(Boolean), ticks, unit, labelAt, keyed: false });
  if (!data.week) return;
  const hours = Array.from({ length: 168 }, (_, hour) => meanOver(group.rate, hour / 168, (hour + 1) / 168));
  const days = ticks.map(([, name]) => name), top = Math.max(...hours), clock = (hour) => `${String(hour).padStart(2, "0")}:00`;
  cellChart(card, {
    title: "By day and hour", rows: days, columns: 24, rowHeight: 13, ticks: [0, 6, 12, 18, 24].map((hour) => [hour / 24, clock(hour)]),
    colourAt: (day, hour) => shade(colour, hours[24 * day + hour] / top),
    textAt: (day, hour) => `${days[day]} ${clock(hour)}-${clock(hour + 1)}\n${figure(hours[24 * day + hour])} ${unit}`,
  });
}

const packed = members.curves ? atob(members.curves) : "";

// A member's observed rate. With few events neighbouring bins are joined, or it would show nothing but chance.
function ownCurve(i) {
  const bins = data.edges.length - 1, edges = [data.edges[0]], y = [];
  const joined = [1, 2, 3, 4].find((n) => (members.events[i] * n) / bins >= 4) || 4;
  for (let first = 0; first < bins; first += joined) {
    const codes = [...packed.slice(i * bins + first, i * bins + Math.min(first + joined, bins))].map((c) => c.charCodeAt(0));
    const rates = codes.filter((code) => code < 255).map((code) => members.top[i] * (code / 254) ** 2);
    y.push(rates.reduce((a, b) => a + b, 0) / rates.length);
    edges.push(data.edges[Math.min(first + joined, bins)]);
  }
  return { name: "Its own events", colour: INK, edges, y, width: 1.3 };
}

function drawMember(card, i, withRunnerUp) {
  const group = groups[members.group[i]], second = withRunnerUp && members.runnerUp && groups[members.runnerUp[i]];
  card.replaceChildren();
  card.style.borderColor = group.colour;
  element("h3", card, {}, members.id[i]);
  const details = members.details.map((column) => [column.name, column.values[column.codes[i]]]).filter(([, value]) => value);
  if (details.length) element("p", card, { class: "note" }, details.map((pair) => pair.join(": ")).join(" · "));
  if (members.reasons[i]) element("b", element("p", card), {}, `Unusual: ${members.reasons[i]}`);
  element("p", card, { class: withRunnerUp ? "" : "note" }, `${group.title}: ${group.description}. It has ${members.events[i].toLocaleString("en")} events.`);
  if (second) element("p", card, { class: "note" }, `The runner-up is ${second.title}: ${second.description}.`);
  const scale = data.byShape && packed ? members.volume[i] * group.mean : 1;
  const series = [lineOf(group, scale), second && { ...lineOf(second, scale), dashed: true, width: 1.5 }, packed && ownCurve(i)];
  lineChart(card, { series: series.filter(Boolean), ticks, unit: packed ? data.unit : unit, labelAt, height: withRunnerUp ? 210 : 150 });
}

function memberTable() {
  const table = byId("table"), order = new Intl.Collator("en", { numeric: true }).compare;
  const text = (name, of) => ({ name, text: of, compare: (a, b) => order(of(a), of(b)) });
  const number = (name, values, shown) => ({ name, text: (i) => shown(values[i]), compare: (a, b) => values[a] - values[b] });
  const amounts = (column) => column.values.every((value) => !Number.isNaN(Number(value)));
  const detail = (column) => ({
    ...text(column.name, (i) => column.values[column.codes[i]]),
    ...(amounts(column) && { compare: (a, b) => column.values[column.codes[a]] - column.values[column.codes[b]] }),
  });
  const words = [text(table.dataset.id, (i) => members.id[i]), ...members.details.map(detail), number(table.dataset.noun, members.group, (place) => groups[place].title)];
  const columns = [
    ...words,
    number("Sure", members.probability, (p) => `${Math.round(100 * p)}%`),
    number("Events", members.events, (n) => n.toLocaleString("en")),
    number("Unusual", members.score, (score) => (score ?? 0).toFixed(1)),
  ];
  const folded = (value) => value.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
  let sorted = everyone, found = everyone, limit = PAGE, chosen = 0, searched = null;

  function fill() {
    const body = table.tBodies[0];
    body.replaceChildren();
    for (const i of found.slice(0, limit)) {
      const row = element("tr", body, { tabindex: 0, class: i === chosen ? "chosen" : "", "data-member": i });
      for (const column of columns) element("td", row, { "data-label": clipped(column.name, 40) }, column.text(i));
      row.onclick = () => choose(i);
      row.onkeydown = (event) => event.key === "Enter" && choose(i);
    }
    byId("found").textContent = `${found.length.toLocaleString("en")} of ${everyone.length.toLocaleString("en")}`;
    byId("more-members").hidden = limit >= found.length;
  }

  function search() {
    const query = folded(byId("search").value.trim());
    if (query) searched ??= everyone.map((i) => folded(words.map((column) => column.text(i)).join("\n")) + "\n");
    found = query ? sorted.filter((i) => searched[i].includes(query)) : sorted;
    const exact = query ? found.filter((i) => searched[i].startsWith(`${query}\n`)) : [];
    if (sorted === everyone) found = [...new Set([...exact, ...found])];
    limit = PAGE;
    fill();
  }

  function choose(i, scroll = true) {
    chosen = i;
    drawMember(byId("member"), i, true);
    for (const row of table.tBodies[0].rows) row.className = Number(row.dataset.member) === i ? "chosen" : "";
    if (scroll) byId("member").scrollIntoView({ block: "nearest" });
  }

  const header = element("tr", table.tHead);
  for (const column of columns) {
    const cell = element("th", header);
    element("button", cell, {}, column.name);
    cell.onclick = () => {
      const rising = cell.getAttribute("aria-sort") !== "ascending";
      for (const other of header.cells) other.removeAttribute("aria-sort");
      cell.setAttribute("aria-sort", rising ? "ascending" : "descending");
      sorted = [...everyone].sort((a, b) => (rising ? 1 : -1) * column.compare(a, b));
      search();
    };
  }
  byId("search").oninput = search;
  byId("search").onkeydown = (event) => event.key === "Enter" && found.length && choose(found[0]);
  byId("more-members").onclick = () => fill((limit += 4 * PAGE));
  fill();
  choose(0, false);
  return choose;
}

function outlierCards() {
  const cards = byId("outlier-cards");
  if (!cards) return;
  const waiting = [...members.outliers].sort((a, b) => members.score[b] - members.score[a]);
  const show = (count) => {
    for (const i of waiting.splice(0, count)) drawMember(element("section", cards, { class: "card" }), i, false);
    byId("more-outliers").hidden = !waiting.length;
  };
  byId("more-outliers").onclick = () => show(4 * CARDS);
  show(2 * CARDS);
}

function drawMap(choose) {
  if (!data.directions) return;
  const [xs, ys] = members.places;
  dotChart(byId("scatter"), {
    title: "The observations on the two main directions", xs, ys, onChoose: choose,
    colourOf: (i) => groups[members.group[i]].colour,
    textOf: (i) => `${members.id[i]}\n${groups[members.group[i]].title}`,
  });
  [["Left", "Right"], ["Bottom", "Top"]].forEach((names, n) => {
    const series = names.map((name, end) => ({ name, colour: end ? INK : "#9aa4b1", edges: data.edges, y: data.directions[n][end], width: 1.5 }));
    lineChart(byId(`direction-${n}`), { series, ticks, unit, labelAt, height: 140 });
  });
}

// A chart of a few evenly spaced values, such as nights or numbers of clusters.
function drawSteps(parent, labels, series, options) {
  const x = labels.map((_, i) => i / Math.max(labels.length - 1, 1));
  lineChart(parent, { series: series.map((one) => ({ ...one, x })), ticks: x.map((at, i) => [at, labels[i]]), labelAt: (at) => labels[nearest(x, at)], ...options });
}

function drawNights() {
  if (!byId("nights")) return;
  const numbers = [...new Set(data.nights.flatMap((night) => Object.keys(night.sizes)))];
  const colourOf = (number) => groups[data.names.indexOf(Number(number))]?.colour ?? GREY;
  const series = numbers.map((number) => ({ name: `Cluster ${number}`, colour: colourOf(number), y: data.nights.map((night) => night.sizes[number] ?? NaN) }));
  drawSteps(byId("nights"), data.nights.map((night) => night.as_of), series, { unit: "members", height: 220 });
}

function drawSelection() {
  if (!data.selection) return;
  const rows = data.selection.table, worst = Math.min(...rows.map((row) => row.heldout ?? Infinity));
  for (const [name, less, unit] of [["stability", 0, "agreement"], ["heldout", worst, "gain per observation"]]) {
    const y = rows.map((row) => (row[name] === null ? NaN : Math.max(row[name] - less, 0)));
    drawSteps(byId(name), rows.map((row) => `k = ${row.k}`), [{ name: unit, colour: "#0072b2", y }], { unit, keyed: false });
  }
}

drawOverview();
groups.forEach(drawGroup);
drawNights();
drawMap(memberTable());
outlierCards();
drawSelection();
