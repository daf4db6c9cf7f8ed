// The table of flows, and the chosen flow's graphs. Text from a capture is only ever set as
// `textContent`: plotly reads markup in its labels, so it gets none but nettimer's own words.

const MOST_ROWS = 300; // in the table at a time; a search or a sort reaches the others
const COLUMNS = 700; // across a graph; of the points that share one, only the extremes are drawn
const MOST_EVENT_LABELS = 7; // more would run into each other
const DOMAINS = [[0.6, 0.95], [0.4, 0.56], [0.2, 0.36], [0, 0.16]];
const EVENTS_DOMAIN = [0.96, 0.98];
const MARKERS = { dot: ["circle", 4], cross: ["x", 8], triangle: ["triangle-up", 7], square: ["square", 6] };

const byId = (id) => document.getElementById(id);
const graphs = byId("graphs");
const flows = JSON.parse(byId("table").textContent);
const numberOf = (cells) => cells[0][1];
let order = { column: 0, sign: 1 };
let chosen = null;
let shown = null;

function addRow(body, texts, onChoose) {
  const row = body.insertRow();
  for (const text of texts) row.insertCell().textContent = text;
  row.tabIndex = 0;
  row.onclick = onChoose;
  row.onkeydown = (event) => event.key === "Enter" && onChoose();
  return row;
}

function fillTable() {
  const words = byId("search").value.toLowerCase().split(/\s+/);
  const found = flows.filter((cells) => {
    const text = `${cells[1][0]} ${cells.at(-1)[0]}`.toLowerCase();
    return words.every((word) => text.includes(word));
  });
  const key = (cells) => cells[order.column][1];
  found.sort((a, b) => order.sign * ((key(a) > key(b)) - (key(a) < key(b))));
  const body = byId("flows").tBodies[0];
  body.replaceChildren();
  for (const cells of found.slice(0, MOST_ROWS)) {
    const row = addRow(body, cells.map(([text]) => text), () => choose(numberOf(cells)));
    row.dataset.number = numberOf(cells);
    row.classList.toggle("undrawn", !byId(`flow-${numberOf(cells)}`));
  }
  markChosen();
  byId("found").textContent =
    `${found.length} of ${flows.length}` + (found.length > MOST_ROWS ? `; the first ${MOST_ROWS} are shown` : "");
}

function markChosen() {
  for (const row of byId("flows").tBodies[0].rows) row.ariaCurrent = +row.dataset.number === chosen ? "true" : null;
}

function sortBy(column) {
  const startsLargest = column > 0 && typeof flows[0]?.[column][1] === "number";
  order = { column, sign: column === order.column ? -order.sign : startsLargest ? -1 : 1 };
  byId("flows").querySelectorAll("th").forEach((heading, place) => {
    heading.ariaSort = place !== column ? null : order.sign > 0 ? "ascending" : "descending";
  });
  fillTable();
}

// The reverse of `_packed` in graphs/explorer.py.
async function unpack(text) {
  const binary = atob(text);
  const deflated = new Uint8Array(binary.length).map((_, place) => binary.charCodeAt(place));
  const stream = new Response(deflated).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const lineEnd = bytes.indexOf(10);
  const flow = JSON.parse(new TextDecoder().decode(bytes.subarray(0, lineEnd)));
  const differences = new Float64Array(bytes.slice(lineEnd + 1).buffer);
  let taken = 0;
  const column = (count, scale) => {
    let sum = 0;
    return differences.subarray(taken, (taken += count)).map((step) => ((sum += step) === NO_VALUE ? NaN : sum / scale));
  };
  for (const panel of flow.panels) {
    for (const curve of panel.curves) {
      curve.times = column(curve.count, 1e9);
      curve.values = column(curve.count, panel.scale);
      curve.frames = column(curve.count, 1);
    }
  }
  return flow;
}

// The points to draw between two times. A line gets one more at each edge, to reach it.
function visible(curve, [from, to]) {
  const { times, values, frames } = curve;
  const firstFrom = (time) => (times.findIndex((one) => one >= time) + 1 || times.length + 1) - 1;
  const [start, stop] = [firstFrom(from), firstFrom(to)];
  const columnOf = (place) => Math.floor(((times[place] - from) / (to - from)) * COLUMNS);
  const places = [];
  for (let place = start; place < stop; ) {
    let [low, high, next] = [place, place, place + 1];
    const isCrowded = frames[place] && stop - start > 2 * COLUMNS;
    for (; isCrowded && next < stop && columnOf(next) === columnOf(place); next++) {
      if (values[next] < values[low]) low = next;
      if (values[next] > values[high]) high = next;
    }
    const last = curve.shape in MARKERS ? high : next - 1; // a line holds its last value
    places.push(...[...new Set([low, high, last])].sort((a, b) => a - b));
    place = next;
  }
  const points = places.map((place) => [times[place], values[place], frames[place]]);
  if (!(curve.shape in MARKERS) && start > 0 && start < times.length) {
    points.unshift([from, values[start - 1], frames[start - 1]]);
  }
  if (!(curve.shape in MARKERS) && stop > 0 && stop < times.length) {
    points.push([to, values[stop - 1], frames[stop - 1]]);
  }
  return { x: points.map((p) => p[0]), y: points.map((p) => p[1]), customdata: points.map((p) => p[2]) };
}

function trace(curve, panel, place, range) {
  const value = panel.unit === "B" ? "%{y:,} " : "%{y:.4~s}";
  const [symbol, size] = MARKERS[curve.shape] ?? [];
  return {
    ...visible(curve, range),
    name: curve.label,
    uid: `curve-${place}-${panel.curves.indexOf(curve)}`,
    yaxis: `y${place + 1}`,
    legend: `legend${place ? place + 1 : ""}`,
    mode: symbol ? "markers" : "lines",
    marker: { symbol, size, color: curve.colour },
    line: { shape: "hv", width: 1.4, color: curve.colour, dash: curve.shape === "dashes" ? "dash" : "solid" },
    hovertemplate: `${curve.frames[0] ? "frame %{customdata}<br>" : ""}${curve.label}: ${value}${panel.unit}<br>at %{x:.6f} s<extra></extra>`,
  };
}

function eventMarks(events) {
  return {
    x: events.flatMap((event) => [event.start_s, event.end_s, null]),
    y: events.flatMap(() => [0, 0, null]),
    text: events.flatMap((event) => Array(3).fill(`${event.label}, ${event.length}<br>frames ${event.frames}`)),
    name: "events",
    yaxis: "y5",
    mode: "lines+markers",
    line: { color: "#000", width: 3 },
    marker: { symbol: "diamond", size: 8 },
    hovertemplate: "%{text}<extra></extra>",
    showlegend: false,
  };
}

// One shape for all the spans of a colour: plotly slows down with many shapes.
function bands(spans, opacity, edgeWidth) {
  return [...new Set(spans.map((span) => span.colour))].map((colour) => ({
    type: "path",
    path: spans.filter((span) => span.colour === colour).map((s) => `M${s.start_s},0H${s.end_s}V${DOMAINS[0][1]}H${s.start_s}Z`).join(""),
    xref: "x", yref: "paper", layer: "below", fillcolor: colour + opacity,
    line: { width: edgeWidth, color: "#888", dash: "dot" },
  }));
}

function draw(range) {
  const inView = (span) => span.end_s >= range[0] && span.start_s <= range[1];
  const events = shown.events.filter(inView);
  const labels = [];
  for (const event of events.toSorted((a, b) => b.end_s - b.start_s - (a.end_s - a.start_s))) {
    const x = (Math.max(event.start_s, range[0]) + Math.min(event.end_s, range[1])) / 2;
    if (labels.every((label) => Math.abs(label.x - x) > (range[1] - range[0]) / MOST_EVENT_LABELS)) {
      labels.push({ x, y: EVENTS_DOMAIN[1], yref: "paper", yanchor: "bottom", text: event.label, showarrow: false });
    }
  }
  const layout = {
    height: 820, margin: { l: 85, r: 230, t: 14, b: 45 }, hovermode: "closest", showlegend: true,
    font: { family: "system-ui, sans-serif" },
    xaxis: { range: [...range], anchor: "y4", title: { text: shown.timeLabel }, ticksuffix: " s", exponentformat: "none", zeroline: false, showspikes: true, spikemode: "across", spikethickness: 1 },
    yaxis5: { domain: EVENTS_DOMAIN, visible: false, fixedrange: true },
    shapes: [...bands(shown.periods.filter(inView), "30", 0), ...bands(events, "12", 1)],
    annotations: labels,
  };
  const traces = shown.panels.flatMap((panel, place) => {
    const [suffix, [bottom, top]] = [place ? place + 1 : "", DOMAINS[place]];
    layout[`yaxis${suffix}`] = {
      domain: [bottom, top], title: { text: panel.title, standoff: 12 }, fixedrange: true, showline: true, zeroline: false,
      rangemode: place ? "tozero" : "normal", exponentformat: "SI", minexponent: 0, ticksuffix: panel.unit,
      showticklabels: panel.curves.length > 0, showgrid: panel.curves.length > 0, automargin: true,
    };
    layout[`legend${suffix}`] = { x: 1.01, y: top, yanchor: "top", uirevision: chosen };
    if (panel.curves.length) return panel.curves.map((curve) => trace(curve, panel, place, range));
    layout.annotations.push({ x: 0.5, y: (bottom + top) / 2, xref: "paper", yref: "paper", yanchor: "middle", showarrow: false, text: NOT_SHOWN });
    return [{ x: [], y: [], yaxis: `y${place + 1}`, showlegend: false }];
  });
  const config = { responsive: true, displaylogo: false, doubleClick: "autosize", showTips: false, modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"]] };
  layout.dragmode = graphs.layout?.dragmode;
  return Plotly.react(graphs, [...traces, eventMarks(events)], layout, config);
}

function redrawAfterZoom(change) {
  if (change["xaxis.autorange"]) draw(shown.range);
  else if (Object.keys(change).some((name) => name.startsWith("xaxis.range"))) draw(graphs.layout.xaxis.range);
}

function describe(flow) {
  for (const id of ["name", "cause", "remarks"]) byId(id).textContent = flow[id];
  const body = byId("events").tBodies[0];
  body.replaceChildren();
  byId("events").hidden = !flow.events.length;
  for (const event of flow.events) {
    const margin = (event.end_s - event.start_s || (flow.range[1] - flow.range[0]) / 20) / 2;
    const texts = [event.label, `${event.start_s.toFixed(3)} s`, event.length, event.frames, event.detail, event.filter];
    addRow(body, texts, () => draw([event.start_s - margin, event.end_s + margin]));
  }
  byId("periods").textContent = flow.periods.length ? "Shaded by what held the flow back:" : "";
  for (const [label, colour] of new Map(flow.periods.map((period) => [period.label, period.colour]))) {
    const key = byId("periods").appendChild(document.createElement("span"));
    key.textContent = label;
    key.style.background = `${colour}50`;
  }
}

async function choose(number) {
  chosen = number;
  markChosen();
  const packed = byId(`flow-${number}`);
  byId("drawn").hidden = !packed;
  if (!packed) {
    byId("name").textContent = `Flow ${number} has no graphs in this page`;
    byId("cause").textContent = `To draw it, run nettimer explore again with --flow ${number}.`;
    return;
  }
  const flow = await unpack(packed.textContent);
  if (chosen !== number) return;
  const isFirst = !shown;
  describe((shown = flow));
  await draw(flow.range);
  if (isFirst) graphs.on("plotly_relayout", redrawAfterZoom);
  graphs.dataset.number = number;
}

byId("search").oninput = fillTable;
byId("flows").querySelectorAll("th").forEach((heading, column) => (heading.onclick = () => sortBy(column)));
fillTable();
const first = document.querySelector(".packed");
if (first) choose(+first.dataset.number);
