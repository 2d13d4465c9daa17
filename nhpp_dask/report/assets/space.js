// Rates in space, as maps. A rate is an array of cells, by time, then y from the bottom, then x.

const cellsOf = (shape) => shape[0] * shape[1] * shape[2];
const largest = (values) => values.reduce((most, value) => (Math.abs(value) > most ? Math.abs(value) : most), 1e-300);
const groupMap = unpacked(data.maps, cellsOf(data.shape)), overall = groupMap(groups.length);
const memberCurve = unpacked(members, cellsOf(data.memberShape)), groupInBins = unpacked(data.groupsInBins, cellsOf(data.memberShape));
const placeAt = (x, y) => Object.entries(data.coordinates).map(([name, line], n) => `${name} ${line[Math.round(100 * (n ? y : x))]}`).join(", ");

function axis(frame, kind, n) {
  const [name, line] = Object.entries(data.coordinates)[n], labels = element("div", frame, { class: kind });
  const digits = Math.max(0, 1 - Math.floor(Math.log10(Math.abs(line[100] - line[0]) || 1)) + 1);
  for (const text of [line[0].toFixed(digits), name, line[100].toFixed(digits)]) element("span", labels, {}, text);
}

// One map for each time, on one scale. With no `colour` the values are differences.
function mapRow(parent, { title, values, shape, times, colour, top = largest(values), says = unit }) {
  const [slices, rows, columns] = shape, holder = element("figure", parent, { class: slices > 1 ? "full" : "" });
  element("figcaption", holder, {}, title);
  const strip = element("div", holder, { class: "maps" });
  const paint = (share) => shade(colour ?? (share > 0 ? MORE : LESS), Math.abs(share) ** (colour ? 0.5 : 0.7));
  times.forEach((time, slice) => {
    const frame = element("div", strip, { class: "map" }), at = (row, column) => values[(slice * rows + row) * columns + column];
    if (time) element("small", frame, {}, time);
    axis(frame, "up", 1);
    const canvas = element("canvas", frame, { width: columns, height: rows, class: columns < 20 ? "cells" : "" });
    canvas.style.aspectRatio = 1 / Math.min(Math.max(data.aspect, 0.15), 2);
    const pen = canvas.getContext("2d");
    for (let row = 0; row < rows; row++) {
      for (let column = 0; column < columns; column++) {
        pen.fillStyle = paint(at(row, column) / top);
        pen.fillRect(column, rows - 1 - row, 1, 1);
      }
    }
    axis(frame, "across", 0);
    readable(canvas, {
      title: `${title} ${time}`, box: () => canvas.getBoundingClientRect(), steps: [Math.min(columns, 24), Math.min(rows, 24)],
      textAt: (x, y) => `${placeAt(x, y)}\n${figure(at(Math.floor(y * rows), Math.floor(x * columns)))} ${says}`,
    });
  });
  const scale = element("div", holder, { class: "scale" }), low = colour ? 0 : -1;
  const stops = Array.from({ length: 21 }, (_, n) => paint(low + ((1 - low) * n) / 20));
  element("span", scale, {}, figure(low * top));
  element("i", scale, { style: `background: linear-gradient(to right, ${stops})` });
  element("span", scale, {}, `${figure(top)} ${says}${data.km ? `. A map is ${figure(data.km)} km across` : ""}`);
}

const sheet = (parent) => element("div", parent, { class: "sheet" });
const minus = (one, other) => one.map((value, cell) => value - other[cell]);

function overTime(rates, slices) {
  const means = new Array(rates.length / slices).fill(0);
  rates.forEach((rate, cell) => (means[cell % means.length] += rate / slices));
  return means;
}

// On the first screen, a small map of each of the first groups, over all times.
function drawOverview() {
  const [slices, rows, columns] = data.shape, holder = element("div", byId("overview"), { class: "thumbs" });
  shownGroups.slice(0, 6).forEach((group) => {
    const own = groupMap(groups.indexOf(group));
    const values = overTime(own, slices);
    mapRow(holder, { title: group.title, values, shape: [1, rows, columns], times: [""], colour: group.colour });
  });
  if (byId("everyone")) mapRow(byId("everyone"), { title: "Everyone together", values: overall, shape: data.shape, times: data.times, colour: INK });
}

function drawGroup(group, place) {
  const parent = sheet(byId(`group-${place}`)), values = groupMap(place), { shape, times } = data;
  mapRow(parent, { title: "Its rate", values, shape, times, colour: group.colour });
  if (groups.length > 1) mapRow(parent, { title: "Against everyone", values: minus(values, overall), shape, times, says: `${unit}, against everyone` });
}

function drawMarkRates(parent, place, shown) {
  const { shape } = data.byMark, mapOf = unpacked(data.byMark, cellsOf(shape)), caption = `Where each “${data.mark}” is busy`;
  element("p", parent, { class: "note caption" }, caption);
  const holder = sheet(parent);
  for (const m of shown) mapRow(holder, { title: data.marks[m], values: mapOf(place * data.marks.length + m), shape, times: [""], colour: data.markColours[m] });
}

function drawOwn(card, i, group, second) {
  const parent = sheet(card), scale = data.byShape ? members.volume[i] * group.mean : 1;
  const rows = [group, second].filter(Boolean).map((one) => ({ title: one.title, colour: one.colour, values: groupInBins(groups.indexOf(one)).map((rate) => rate * scale) }));
  rows.unshift({ title: `Its own ${data.words.event.many}`, colour: INK, values: memberCurve(i) });
  const top = largest(rows.map((row) => largest(row.values)));
  for (const row of rows) mapRow(parent, { ...row, top, shape: data.memberShape, times: data.memberTimes, says: data.unit });
}

function drawBothPeriods(card, i) {
  const parent = sheet(card), both = members.compared.curves.map((own) => unpacked(own, cellsOf(data.memberShape))(i));
  const common = { colour: INK, top: largest(both.map(largest)), shape: data.memberShape, times: data.memberTimes, says: data.unit };
  ["Before", "After"].forEach((title, side) => mapRow(parent, { title, values: both[side], ...common }));
}

function drawDirection(parent, n, names) {
  const title = `Dots at the ${names[1].toLowerCase()} have more events in the red, and those at the ${names[0].toLowerCase()} in the blue`;
  mapRow(parent, { title, values: data.directions[n], shape: data.memberShape, times: data.memberTimes, says: "in the root of the rate" });
}
