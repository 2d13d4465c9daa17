// Each group's mix of marks against everyone's. time.js or space.js draws their rates.

function drawMarks(group, place) {
  if (!data.marks.length) return;
  const total = shownGroups.reduce((sum, one) => sum + one.events, 0) || 1, card = byId(`group-${place}`);
  const overall = data.marks.map((_, m) => shownGroups.reduce((sum, one) => sum + one.events * one.mix[m], 0) / total);
  const order = data.marks.map((_, m) => m).sort((a, b) => overall[b] - overall[a]), top = Math.max(...shownGroups.flatMap((one) => one.mix), 1e-9);
  const percent = (share) => `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
  const draw = (parent, shown) => {
    const bars = element("div", parent, { class: "mix" });
    for (const m of shown) {
      element("span", bars, {}, clipped(data.marks[m], 24));
      const track = element("span", bars, { class: "track" });
      element("i", track, { style: `width: ${(100 * group.mix[m]) / top}%; background: ${data.markColours[m]}` });
      element("b", track, { style: `left: ${(99 * overall[m]) / top}%` });
      element("span", bars, {}, percent(group.mix[m]) + (groups.length > 1 ? ` against ${percent(overall[m])}` : ""));
    }
    drawMarkRates(parent, place, shown);
  };
  element("p", card, { class: "note marks" }, `Its mix of “${data.mark}”${groups.length > 1 ? ", against everyone’s (the black line)" : ""}`);
  draw(card, order.slice(0, order.length > 12 ? 10 : 12));
  if (order.length <= 12) return;
  const rest = element("details", card);
  element("summary", rest, {}, `The ${order.length - 10} rarer values`);
  rest.addEventListener("toggle", () => draw(rest, order.slice(10)), { once: true });
}
