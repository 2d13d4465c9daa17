// Rates in time, as curves.

const { ticks } = data;
const labelAt = (x) => data.labels[nearest(data.x, x)];
const meanOver = (values, from, to) => {
  const inside = values.filter((y, i) => y !== null && data.x[i] >= from - 1e-6 && data.x[i] <= to + 1e-6);
  return inside.length ? inside.reduce((a, b) => a + b) / inside.length : values[nearest(data.x, (from + to) / 2)];
};
const lineOf = (group, scale = 1) => ({ name: group.title, colour: group.colour, x: data.x, y: group.rate.map((y) => (y === null ? NaN : y * scale)) });

const MOST_LINES = 6;

function drawOverview() {
  if (shownGroups.length > MOST_LINES) return drawStrips(byId("overview"));
  lineChart(byId("overview"), { series: shownGroups.map((group) => lineOf(group)), ticks, unit, labelAt, height: innerWidth < 640 ? 150 : 230, keyed: false });
  if (byId("strips")) drawStrips(byId("strips"));
}

function drawStrips(parent) {
  const floor = 0.05 * Math.max(...data.overall), columns = data.x.length - 1;
  const ratio = (row, i) => (shownGroups[row].rate[i] + floor) / (data.overall[i] + floor);
  cellChart(parent, {
    title: "Each group against the overall pattern", rows: shownGroups.map((group) => group.title), columns, ticks,
    rowHeight: Math.max(16, Math.min(40, 184 / shownGroups.length)),
    colourAt: (row, i) => shade(ratio(row, i) > 1 ? MORE : LESS, Math.abs(Math.log2(ratio(row, i))) / (data.byShape ? 1.5 : 3)),
    textAt: (row, i) => `${shownGroups[row].title}, ${data.labels[i]}\n${figure(shownGroups[row].rate[i])}, against ${figure(data.overall[i])} overall`,
  });
  if (parent.id === "overview") element("p", parent, { class: "note" }, "Red is busier than everyone at that time, and blue is quieter.");
}

function drawGroup(group, place) {
  const card = byId(`group-${place}`), { colour, spread, band } = group;
  const series = [
    spread && { name: "Most members", colour, edges: data.edges, low: spread[0], high: spread[1], opacity: 0.2 },
    band && { name: "The line, 95% sure", colour, x: data.x, low: band[0], high: band[1], opacity: 0 },
    groups.length > 1 && { name: "Everyone", colour: GREY, x: data.x, y: data.overall, dashed: true, width: 1.3 },
    lineOf(group),
  ];
  lineChart(card, { series: series.filter(Boolean), ticks, unit, labelAt, keyed: false });
  if (data.week) drawWeek(card, (hour) => meanOver(group.rate, hour / 168, (hour + 1) / 168), colour, unit);
}

// Each day is shaded against its own busiest hour, or a quiet day would show nothing. One that is all but shut stays pale.
function drawWeek(parent, rateAt, colour, says) {
  const days = ticks.map((_, day) => Array.from({ length: 24 }, (_, hour) => rateAt(24 * day + hour)));
  const sum = (values) => values.reduce((total, value) => total + (value || 0), 0), highest = (values) => Math.max(...values.map((value) => value || 0));
  const whole = sum(days.flat()) || 1, floor = 0.05 * highest(days.flat()), clock = (hour) => `${String(hour).padStart(2, "0")}:00`;
  cellChart(parent, {
    title: "By day and hour", columns: 24, rowHeight: 14, ticks: [0, 6, 12, 18, 24].map((hour) => [hour / 24, clock(hour)]),
    rows: ticks.map(([, name], day) => `${name} ${Math.round((100 * sum(days[day])) / whole)}%`),
    colourAt: (day, hour) => shade(colour, days[day][hour] / Math.max(highest(days[day]), floor)),
    textAt: (day, hour) => `${ticks[day][1]} ${clock(hour)}-${clock(hour + 1)}\n${figure(days[day][hour])} ${says}`,
  });
  shadesKey(parent, colour, "Quiet", "That day’s busiest hour");
  element("p", parent, { class: "scale" }, "Beside each day is its share of the week.");
}

// A few marks are lines. More are strips, each against its own highest.
function drawMarkRates(parent, place, shown) {
  const x = data.x.filter((_, i) => i % data.byMark.step === 0), rateOf = unpacked(data.byMark, x.length);
  const series = shown.map((m) => ({ name: data.marks[m], colour: data.markColours[m], x, y: rateOf(place * data.marks.length + m) }));
  const says = shown.length <= 5 ? "" : "; darker is nearer its own peak";
  element("p", parent, { class: "note caption" }, `When each “${data.mark}” is busy${says}`);
  if (!says) return lineChart(parent, { series, ticks, unit, labelAt, height: 150 });
  const tops = series.map((one) => Math.max(...one.y));
  cellChart(parent, {
    title: `Each “${data.mark}” through time`, rows: series.map((one) => one.name), columns: x.length - 1, ticks, rowHeight: 14,
    colourAt: (row, i) => shade(INK, series[row].y[i] / tops[row]),
    textAt: (row, i) => `${series[row].name}, ${labelAt(x[i])}\n${figure(series[row].y[i])} ${unit}`,
  });
}

const bins = data.edges?.length - 1, memberCurve = members.curves && unpacked(members, bins);

// A member's observed rate. With few events neighbouring bins are joined, or it would show nothing but chance.
function ownCurve(name, rates, events) {
  const edges = [data.edges[0]], y = [], joined = [1, 2, 3, 4].find((n) => (events * n) / bins >= 4) || 4;
  for (let first = 0; first < bins; first += joined) {
    const watched = rates.slice(first, first + joined).filter(Number.isFinite);
    y.push(watched.reduce((a, b) => a + b, 0) / watched.length);
    edges.push(data.edges[Math.min(first + joined, bins)]);
  }
  return { name, colour: INK, edges, y, width: 1.3 };
}

function drawOwn(card, i, group, second, large) {
  const own = memberCurve && memberCurve(i), scale = data.byShape && own ? members.volume[i] * group.mean : 1;
  const observed = own && ownCurve(`Its own ${data.words.event.many}`, own, members.events[i]);
  const series = [lineOf(group, scale), second && { ...lineOf(second, scale), dashed: true, width: 1.5 }, observed];
  lineChart(card, { series: series.filter(Boolean), ticks, unit: own ? data.unit : unit, labelAt, height: large ? 210 : 150 });
  if (data.week && own) drawWeek(card, (hour) => own[binAt(data.edges, (hour + 0.5) / 168)], INK, data.unit);
}

function drawBothPeriods(card, i) {
  const { curves, before, after } = members.compared, events = Math.min(before[i] || Infinity, after[i] || Infinity);
  const [earlier, later] = ["Before", "After"].map((name, side) => ownCurve(name, unpacked(curves[side], bins)(i), events));
  lineChart(card, { series: [{ ...earlier, colour: GREY, dashed: true }, { ...later, width: 2 }], ticks, unit: data.unit, labelAt, height: 210 });
}

function drawDirection(parent, n, names) {
  const series = names.map((name, end) => ({ name, colour: end ? INK : "#9aa4b1", edges: data.edges, y: data.directions[n][end], width: 1.5 }));
  lineChart(parent, { series, ticks, unit, labelAt, height: 140 });
}
