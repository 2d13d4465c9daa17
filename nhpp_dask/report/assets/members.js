// Single members: their cards, the table to search, and links to them from the rest of the page.

const everyone = members.id.map((_, i) => i), PAGE = 25, LEAP = 10, MOST_ALIKE = 5;
const labelOf = (i) => (members.name?.[i] ? `${members.id[i]} · ${members.name[i]}` : members.id[i]);
const borderline = new Set(members.borderline), unplaced = new Set(members.unplaced);
const sureness = (share) => `${Math.round(100 * share)}%`;

// With --per a member's id ends in its date, and an incident is of the rest.
const isOf = (i, id) => members.id[i] === id || members.id[i].startsWith(`${id} / `);

let roots = null;

// By the distance between the roots of their shares, in time or place and of the marks. Unwatched bins are passed over.
function mostAlike(i) {
  const rootsOf = (values) => {
    const total = values.reduce((sum, value) => sum + (value || 0), 0);
    return values.map((value) => Math.sqrt(value / total));
  };
  const mixOf = members.mix && unpacked(members.mix, data.marks.length);
  roots ??= everyone.map((j) => Float32Array.from([...rootsOf(memberCurve(j)), ...(mixOf ? rootsOf(mixOf(j)) : [])]));
  const distance = (other) => {
    let sum = 0, shared = 0;
    for (let bin = 0; bin < other.length; bin++) {
      const gap = other[bin] - roots[i][bin];
      if (Number.isNaN(gap)) continue;
      sum += gap * gap;
      shared++;
    }
    return sum / shared;
  };
  const distances = roots.map(distance);
  return everyone.filter((j) => j !== i && !Number.isNaN(distances[j])).sort((a, b) => distances[a] - distances[b]).slice(0, MOST_ALIKE);
}

function linkTo(parent, i) {
  element("a", parent, { href: "#member" }, labelOf(i)).addEventListener("click", (event) => {
    event.preventDefault();
    openCard(i, event.currentTarget);
  });
}

// The words that follow a member's number of events.
function placeOf(i) {
  const { title } = groups[members.group[i]], sure = sureness(members.probability[i]);
  if (groups.length === 1) return unplaced.has(i) ? "which is too few to show a pattern" : `and is in ${title}`;
  if (unplaced.has(i)) return `which is too few to place. It is listed under ${title}, with a probability of only ${sure}`;
  if (borderline.has(i)) return `and its steady group is ${title}`;
  return `and ${members.compared ? "over both periods " : ""}is in ${title}, with a probability of ${sure}`;
}

function groupsInBoth(i) {
  const [before, after] = members.compared.groups.map((own) => groups[own[i]]?.title ?? `no ${data.words.group.one}`);
  return before === after ? `It was in ${before} both before and after.` : `It was in ${before} before, and in ${after} after.`;
}

function drawMember(card, i, inFull) {
  const group = groups[members.group[i]], second = inFull && members.runnerUp && groups[members.runnerUp[i]];
  const say = (text, style = "note") => element("p", card, { class: style }, text);
  card.replaceChildren();
  card.style.borderColor = group.colour;
  const heading = element("h3", card, {}, inFull ? labelOf(i) : "");
  if (!inFull) linkTo(heading, i);
  const details = members.details.map((column) => [column.name, column.values[column.codes[i]]]).filter(([, value]) => value);
  if (details.length) say(details.map((pair) => pair.join(": ")).join(" · "));
  for (const incident of data.incidents.filter((one) => isOf(i, one.id))) say(incident.text, "warning");
  if (members.compared) {
    const { before, after, values, codes } = members.compared;
    element("b", say("", ""), {}, `${counted(before[i], data.words.event)} before, and ${after[i].toLocaleString("en")} after: ${values[codes[i]]}.`);
    if (groups.length > 1) say(groupsInBoth(i), "");
  }
  if (members.reasons[i]) element("b", say("", ""), {}, `Unusual: ${members.reasons[i]}`);
  const worth = members.value ? ` and ${money(members.value.totals[i])} in “${members.value.name}”` : "";
  const described = inFull && !unplaced.has(i) ? `: ${group.description}` : "";
  say(`It has ${counted(members.events[i], data.words.event)}${worth}, ${placeOf(i)}${described}.`, inFull ? "" : "note");
  if (members.best) {
    const { labels, hours, shares } = members.best;
    say(`Its best hour is ${labels[hours[i]]}, when ${(100 * shares[i]).toFixed(1)}% of its ${data.words.event.many} are expected.`);
  }
  if (second && borderline.has(i)) say(`Tonight it is nearer ${second.title}. It moves there only if that lasts.`);
  else if (second) say(`The runner-up is ${second.title}: ${second.description}.`);
  if (inFull && members.compared?.curves) drawBothPeriods(card, i);
  else drawOwn(card, i, group, second, inFull);
  const alike = inFull && members.curves ? mostAlike(i) : [];
  if (!alike.length) return;
  const list = say("Most like it: ", "alike");
  for (const j of alike) {
    linkTo(list, j);
    list.append(j === alike.at(-1) ? "." : ", ");
  }
}

const money = (amount) => amount.toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 });

// Our own columns come first, so that a roster's cannot push them out of sight.
function tableColumns(table) {
  const order = new Intl.Collator("en", { numeric: true }).compare;
  const text = (name, of) => ({ name, text: of, compare: (a, b) => order(of(a), of(b)), searched: true });
  const number = (name, values, shown) => ({ name, text: (i) => shown(values[i]), compare: (a, b) => values[a] - values[b] });
  const amounts = (column) => column.values.every((value) => !Number.isNaN(Number(value)));
  const detail = (column) => ({
    ...text(column.name, (i) => column.values[column.codes[i]]),
    ...(amounts(column) && { compare: (a, b) => column.values[column.codes[a]] - column.values[column.codes[b]] }),
    style: "detail",
  });
  return [
    text(table.dataset.id, labelOf),
    { ...number(table.dataset.group, members.group, (place) => groups[place].title), searched: true },
    { ...number("Sure", members.probability), text: (i) => (unplaced.has(i) ? `Too few ${data.words.event.many}` : sureness(members.probability[i])) },
    number(capital(data.words.event.many), members.events, (n) => n.toLocaleString("en")),
    number("Unusual", members.score, (score) => (score ?? 0).toFixed(1)),
    ...(members.value ? [number(members.value.name, members.value.totals, money)] : []),
    ...members.details.map(detail),
  ];
}

let chosen = 0;

function markChosen(i) {
  chosen = i;
  for (const row of byId("table").tBodies[0].rows) row.classList.toggle("chosen", Number(row.dataset.row) === i);
}

function choose(i) {
  markChosen(i);
  drawMember(byId("member"), i, true);
}

const isSample = everyone.length < data.observations;

function sayNotFound(typed, partly) {
  const card = byId("member"), { one, many } = data.words.member;
  markChosen(null);
  card.replaceChildren();
  card.style.borderColor = "";
  element("h3", card, {}, isSample ? "Not on this page" : "Not found");
  const held = `This page holds ${counted(everyone.length, data.words.member)} of ${data.observations.toLocaleString("en")}, and “${typed}” is not among them.`;
  element("p", card, {}, isSample ? `${held} Look for it in assignments.csv or assignments.parquet.` : `No ${one} of this run matches “${typed}”.`);
  if (partly) element("p", card, { class: "note" }, `The table lists the ${many} that contain that text. Choose a row to see one.`);
}

// Each link that is followed is a step in the browser's history, so that Back returns to it.
const origins = [];

function openCard(i, origin) {
  history.replaceState({ member: chosen, origin: origins.push(origin) - 1 }, "");
  history.pushState({ member: i }, "", "#member");
  showCard(i);
}

function showCard(i) {
  const card = byId("member");
  choose(i);
  const back = element("button", card, { class: "back" }, "Back");
  back.addEventListener("click", () => history.back());
  card.prepend(back);
  card.focus({ preventScroll: true });
  card.scrollIntoView({ block: "start" });
}

// A link within a card is gone once another card is drawn, so its card is drawn again.
addEventListener("popstate", ({ state }) => {
  const origin = origins[state?.origin];
  if (origin?.isConnected) {
    origin.focus({ preventScroll: true });
    origin.scrollIntoView({ block: "nearest" });
  } else if (Number.isInteger(state?.member)) showCard(state.member);
});

function memberTable() {
  const table = byId("table"), body = table.tBodies[0], box = byId("search"), columns = tableColumns(table);
  const folded = (value) => value.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
  let sorted = everyone, found = everyone, limit = PAGE, texts = null, isFound = true;

  function fill() {
    body.replaceChildren();
    for (const i of found.slice(0, limit)) {
      const row = element("tr", body, { tabindex: 0, class: i === chosen ? "chosen" : "", "data-row": i });
      for (const column of columns) element("td", row, { "data-label": clipped(column.name, 40), class: column.style ?? "" }, column.text(i));
    }
    byId("found").textContent = `${found.length.toLocaleString("en")} of ${everyone.length.toLocaleString("en")}`;
    byId("more-members").hidden = limit >= found.length;
  }

  // However the table is sorted, a member with just that id or name comes first. The card follows the first row.
  function search() {
    const typed = box.value.trim(), query = folded(typed);
    if (query) texts ??= everyone.map((i) => folded(columns.filter((column) => column.searched).map((column) => column.text(i)).join("\n")));
    found = query ? sorted.filter((i) => texts[i].includes(query)) : sorted;
    const exact = query ? found.filter((i) => folded(members.id[i]) === query || folded(members.name?.[i] ?? "") === query) : [];
    found = [...new Set([...exact.filter((i) => members.id[i] === typed), ...exact, ...found])];
    limit = PAGE;
    fill();
    // On a page that holds a sample, a near match is most likely someone else.
    isFound = !query || (isSample ? exact.length > 0 : found.length > 0);
    if (!isFound) sayNotFound(typed, found.length);
    else if (query || chosen === null) choose(found[0]);
  }

  function pick(row) {
    choose(Number(row.dataset.row));
    byId("member").scrollIntoView({ block: "nearest" });
  }

  function onRowKey(event) {
    const row = event.target.closest("tr"), step = { ArrowDown: 1, ArrowUp: -1, PageDown: LEAP, PageUp: -LEAP }[event.key];
    const next = step && body.rows[Math.min(Math.max(row.sectionRowIndex + step, 0), body.rows.length - 1)];
    if (event.key === "Enter" || event.key === " ") pick(row);
    else if (next && next !== row) next.focus();
    else return;
    event.preventDefault();
  }

  const header = element("tr", table.tHead);
  for (const column of columns) {
    const cell = element("th", header, { class: column.style ?? "" });
    element("button", cell, {}, column.name);
    cell.addEventListener("click", () => {
      const rising = cell.getAttribute("aria-sort") !== "ascending";
      for (const other of header.cells) other.removeAttribute("aria-sort");
      cell.setAttribute("aria-sort", rising ? "ascending" : "descending");
      sorted = [...everyone].sort((a, b) => (rising ? 1 : -1) * column.compare(a, b));
      search();
    });
  }
  body.addEventListener("click", (event) => pick(event.target.closest("tr")));
  body.addEventListener("keydown", onRowKey);
  box.addEventListener("input", () => {
    search();
    if (byId("member").getBoundingClientRect().top > innerHeight - 160) box.scrollIntoView({ block: "start" });
  });
  box.addEventListener("keydown", (event) => event.key === "Enter" && isFound && pick(body.rows[0]));
  byId("more-members").addEventListener("click", () => {
    const first = limit;
    limit += 4 * PAGE;
    fill();
    body.rows[first].focus();
  });
  fill();
  choose(history.state?.member ?? 0);
}

// With --per, an id leads to its latest day.
function linkMembers() {
  const rowOf = new Map(members.id.flatMap((id, i) => [[id.slice(0, Math.max(id.lastIndexOf(" / "), 0)), i], [id, i]]));
  for (const node of document.querySelectorAll("span[data-member]")) {
    if (!rowOf.has(node.dataset.member)) continue;
    node.replaceChildren();
    linkTo(node, rowOf.get(node.dataset.member));
  }
}

function outlierCards() {
  const cards = byId("outlier-cards"), FIRST = 2, MORE_CARDS = 12;
  if (!cards) return;
  const waiting = [...members.outliers].sort((a, b) => members.score[b] - members.score[a]);
  const show = (count) => {
    for (const i of waiting.splice(0, count)) drawMember(element("section", cards, { class: "card" }), i, false);
    byId("more-outliers").hidden = !waiting.length;
  };
  byId("more-outliers").addEventListener("click", () => {
    const first = cards.children.length;
    show(MORE_CARDS);
    cards.children[first].querySelector("a").focus();
  });
  show(FIRST);
}
