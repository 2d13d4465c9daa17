// The page. time.js or space.js draws the rates.

const everyone = members.id.map((_, i) => i), PAGE = 25, CARDS = 6;

// A listener, because an `onkeydown` handler that returns false cancels the key.
function onEnter(node, action) {
  node.addEventListener("keydown", (event) => {
    if (event.key === "Enter") action();
  });
}

function drawMember(card, i, withRunnerUp) {
  const group = groups[members.group[i]], second = withRunnerUp && members.runnerUp && groups[members.runnerUp[i]];
  card.replaceChildren();
  card.style.borderColor = group.colour;
  element("h3", card, {}, members.id[i]);
  const details = members.details.map((column) => [column.name, column.values[column.codes[i]]]).filter(([, value]) => value);
  if (details.length) element("p", card, { class: "note" }, details.map((pair) => pair.join(": ")).join(" · "));
  if (members.reasons[i]) element("b", element("p", card), {}, `Unusual: ${members.reasons[i]}`);
  element("p", card, { class: withRunnerUp ? "" : "note" }, `It has ${members.events[i].toLocaleString("en")} event${members.events[i] === 1 ? "" : "s"}, and is in ${group.title}${withRunnerUp ? `: ${group.description}` : ""}.`);
  if (second) element("p", card, { class: "note" }, `The runner-up is ${second.title}: ${second.description}.`);
  drawOwn(card, i, group, second, withRunnerUp);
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
      onEnter(row, () => choose(i));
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
  onEnter(byId("search"), () => found.length && choose(found[0]));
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
  [["Left", "Right"], ["Bottom", "Top"]].forEach((names, n) => drawDirection(byId(`direction-${n}`), n, names));
}

// A chart of a few evenly spaced values, such as nights or numbers of clusters.
function drawSteps(parent, labels, series, options) {
  const x = labels.map((_, i) => i / Math.max(labels.length - 1, 1));
  lineChart(parent, { series: series.map((one) => ({ ...one, x })), ticks: x.map((at, i) => [at, labels[i]]), labelAt: (at) => labels[nearest(x, at)], ...options });
}

function drawTakings() {
  if (!byId("takings")) return;
  const { edges, labels, totals } = data.values, step = Math.ceil(labels.length / (labels.length % 7 ? 8 : 7));
  const series = groups.map((group, place) => ({ name: group.title, colour: group.colour, edges, y: totals[place] }));
  const ticks = data.ticks ?? labels.flatMap((label, i) => (i % step ? [] : [[edges[i], label]]));
  lineChart(byId("takings"), { series, ticks, unit: "total", labelAt: (x) => `From ${labels[binAt(edges, x)]}`, height: 220 });
}

function drawPeriods() {
  if (!byId("periods")) return;
  const { edges, before, after } = data.comparison;
  const series = [{ name: "Before", colour: GREY, edges, y: before, dashed: true }, { name: "After", colour: INK, edges, y: after }];
  lineChart(byId("periods"), { series, ticks: data.ticks, unit: "times its own average", labelAt, height: 200 });
}

function drawNights() {
  if (!byId("nights")) return;
  const numbers = [...new Set(data.nights.flatMap((night) => Object.keys(night.sizes)))];
  const colourOf = (number) => groups[data.names.indexOf(Number(number))]?.colour ?? GREY;
  const sizesOf = (number) => data.nights.map((night) => (night.steady ?? night.sizes)[number] ?? NaN);
  const series = numbers.map((number) => ({ name: `Cluster ${number}`, colour: colourOf(number), y: sizesOf(number) }));
  drawSteps(byId("nights"), data.nights.map((night) => night.as_of), series, { unit: "members", height: 220 });
}

function drawAlerts() {
  const edges = Array.from({ length: 25 }, (_, hour) => hour / 24), clock = (hour) => `${String(hour).padStart(2, "0")}:00`;
  const cards = [...document.querySelectorAll("#alert-cards .card")], ticks = [0, 6, 12, 18, 24].map((hour) => [hour / 24, clock(hour)]);
  for (const card of cards) {
    const { hours, expected } = data.alerts.find((one) => one.row === Number(card.dataset.row));
    const series = [{ name: "Expected", colour: GREY, edges, y: expected, dashed: true, width: 1.5 }];
    if (hours[0] !== null) series.push({ name: "That day", colour: MORE, edges, y: hours });
    lineChart(card, { series, ticks, unit: "events per hour", labelAt: (x) => clock(binAt(edges, x)), height: 140 });
  }
  byId("more-alerts")?.addEventListener("click", (event) => [...cards, event.target].forEach((node) => (node.hidden = node === event.target)));
}

function drawSelection() {
  if (!data.selection) return;
  const rows = data.selection.table, worst = Math.min(...rows.map((row) => row.heldout ?? Infinity));
  for (const [name, less, unit] of [["stability", 0, "agreement"], ["heldout", worst, "gain per observation"]]) {
    const y = rows.map((row) => (row[name] === null ? NaN : Math.max(row[name] - less, 0)));
    drawSteps(byId(name), rows.map((row) => `k = ${row.k}`), [{ name: unit, colour: "#0072b2", y }], { unit, keyed: false });
  }
}

drawAlerts();
drawOverview();
groups.forEach(drawGroup);
groups.forEach(drawMarks);
drawTakings();
drawPeriods();
drawNights();
if (byId("members")) drawMap(memberTable());
outlierCards();
drawSelection();
