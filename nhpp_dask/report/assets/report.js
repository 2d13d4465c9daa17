// The page. time.js or space.js draws the rates.

function drawMap() {
  if (!data.directions) return;
  const [xs, ys] = members.places;
  dotChart(byId("scatter"), {
    title: "The observations on the two main directions", xs, ys, onChoose: openCard,
    colourOf: (i) => groups[members.group[i]].colour,
    textOf: (i) => `${labelOf(i)}\n${groups[members.group[i]].title}`,
  });
  [["Left", "Right"], ["Bottom", "Top"]].forEach((names, n) => drawDirection(byId(`direction-${n}`), n, names));
}

// A chart of a few evenly spaced values, such as nights or numbers of clusters.
function drawSteps(parent, labels, series, options) {
  const x = labels.map((_, i) => i / Math.max(labels.length - 1, 1));
  lineChart(parent, { series: series.map((one) => ({ ...one, x })), ticks: x.map((at, i) => [at, labels[i]]), labelAt: (at) => labels[nearest(x, at)], steps: labels.length, ...options });
}

function drawTakings() {
  if (!byId("takings")) return;
  const { edges, labels, totals } = data.values, step = Math.ceil(labels.length / (labels.length % 7 ? 8 : 7));
  const series = shownGroups.map((group) => ({ name: group.title, colour: group.colour, edges, y: totals[groups.indexOf(group)] }));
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
  const series = numbers.map((number) => ({ name: groups[data.names.indexOf(Number(number))]?.title ?? `Group ${number}`, colour: colourOf(number), y: sizesOf(number) }));
  drawSteps(byId("nights"), data.nights.map((night) => night.as_of), series, { unit: data.words.member.many, height: 220 });
}

function drawAlerts() {
  const edges = Array.from({ length: 25 }, (_, hour) => hour / 24), clock = (hour) => `${String(hour).padStart(2, "0")}:00`;
  const cards = [...document.querySelectorAll("#alert-cards .card")], ticks = [0, 6, 12, 18, 24].map((hour) => [hour / 24, clock(hour)]);
  for (const card of cards) {
    const { hours, expected } = data.alerts.find((one) => one.row === Number(card.dataset.row));
    const series = [{ name: "Expected", colour: GREY, edges, y: expected, dashed: true, width: 1.5 }];
    if (hours[0] !== null) series.push({ name: "That day", colour: MORE, edges, y: hours });
    lineChart(card, { series, ticks, unit: `${data.words.event.many} per hour`, labelAt: (x) => clock(binAt(edges, x)), height: 140, steps: 24 });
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

function drawAlternatives() {
  for (const other of data.alternatives.filter((one) => one.edges && one.groups.length)) {
    const series = other.groups.map((group, n) => ({ name: `${n + 1} of ${other.k}`, colour: data.otherColours[n], edges: other.edges, y: group.rate }));
    lineChart(byId(`alternative-${other.k}`), { series, ticks: data.ticks, unit: "times its own average", labelAt });
  }
}

// A table that is too wide for the window must be reached by keys, to be scrolled.
const overflowing = new ResizeObserver((entries) => {
  for (const { target } of entries) {
    if (target.scrollWidth > target.clientWidth) target.tabIndex = 0;
    else target.removeAttribute("tabindex");
  }
});

drawAlerts();
if (shownGroups.length) {
  drawOverview();
  drawTakings();
}
for (const group of shownGroups) {
  drawGroup(group, groups.indexOf(group));
  drawMarks(group, groups.indexOf(group));
}
drawPeriods();
drawNights();
if (byId("members")) {
  memberTable();
  linkMembers();
  outlierCards();
  drawMap();
}
drawSelection();
drawAlternatives();
for (const node of document.querySelectorAll(".scroll:not(.results)")) overflowing.observe(node);
for (const link of document.querySelectorAll('a[href="#analyst"]')) link.addEventListener("click", () => (byId("analyst").open = true));
