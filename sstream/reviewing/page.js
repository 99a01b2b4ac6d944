// The review page. Users' text only ever enters it through textContent and value.

const byId = (id) => document.getElementById(id);
const editor = byId("text");
const filters = byId("filters");
const speakers = new AudioContext();

let rows = []; // the part of the list that has been fetched
let total = 0;
let query = new URLSearchParams();
let current = null; // the utterance that is shown, with its words, alternatives and sound
let playing = null;
const drafts = new Map(); // text that was typed and not accepted, by id
const undoable = [];

// Actions run one after the other, so that quick typing cannot act on an utterance that is not shown yet.
let waiting = Promise.resolve();
function act(action) {
  waiting = waiting.then(action).catch((error) => say(error.message, true));
}

function say(message, isError = false) {
  byId("message").textContent = message;
  byId("message").className = isError ? "error" : "";
}

async function request(path, options) {
  const response = await fetch(path, options).catch(() => {
    throw new Error("The server does not answer, so nothing was stored. Is `sstream review` still running?");
  });
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({ error: response.statusText }));
  throw Object.assign(new Error(error), { isConflict: response.status === 409 });
}

const about = (path, id) => request(`${path}?${new URLSearchParams({ id })}`);

function element(tag, text, properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}

// The list

async function fetchRows() {
  // Utterances that were edited may have left a filtered list, so the last rows are fetched again.
  const known = new Set(rows.map((row) => row.id));
  const hasLeft = (row) => query.get("status") === "unchanged" && row.correction !== "unchanged";
  query.set("offset", Math.max(rows.length - rows.filter(hasLeft).length - (rows.length ? 25 : 0), 0));
  const page = await (await request(`list?${query}`)).json();
  const added = page.rows.filter((row) => !known.has(row.id));
  total = rows.length ? (added.length ? total : rows.length) : page.total;
  for (const row of added) {
    const number = rows.push(row) - 1;
    byId("list").append(element("li", "", { onclick: () => act(() => show(number)) }));
    drawRow(number);
  }
  if (filters.elements.status.length === 1) filters.elements.status.append(...page.statuses.map((each) => new Option(each)));
  byId("count").textContent = `${total.toLocaleString()} utterances`;
}

function drawRow(number) {
  const [row, item] = [rows[number], byId("list").children[number]];
  item.className = row.correction;
  item.replaceChildren(element("span", row.text || "(no words)", { dir: "auto" }), element("small", row.id));
}

async function applyFilters() {
  const wanted = new URLSearchParams(new FormData(filters));
  await request(`list?${wanted}`); // A mistake in the SQL leaves the list as it is.
  [query, rows, current] = [wanted, [], null];
  byId("list").replaceChildren();
  await fetchRows();
  say(rows.length ? "" : "No utterance passes the filter.");
  document.querySelector("main").classList.toggle("empty", !rows.length);
  await show(0);
}

// One utterance

async function show(number) {
  if (number >= rows.length - 3 && rows.length < total) await fetchRows();
  if (!rows[number]) return;
  stop();
  const utterance = await (await about("utterance", rows[number].id)).json();
  const shown = (current = { ...utterance, number, word: -1, alternatives: [] });
  rows[number] = utterance;
  drawRow(number);
  mark(byId("list"), number);
  byId("name").textContent = shown.id;
  byId("speaker").textContent = shown.speaker;
  byId("state").textContent = `· ${shown.seconds.toFixed(1)} s · ${shown.status} · ${shown.correction}`;
  editor.value = drafts.get(shown.id) ?? shown.text;
  shown.written = shown.words.map((word) => word.word);
  byId("words").replaceChildren(...shown.words.map(wordElement));
  // With dir=auto, the browser would not look into the isolated words for their direction.
  byId("words").dir = element("p", shown.written.join(" "), { dir: "auto" }).matches(":dir(rtl)") ? "rtl" : "ltr";
  selectWord(-1);
  drawWaveform(null);
  shown.sound = about("audio", shown.id).then(async (response) => speakers.decodeAudioData(await response.arrayBuffer()));
  shown.sound.then((sound) => current === shown && drawWaveform(sound), (error) => say(error.message, true));
  shown.offered = about("alternatives", shown.id).then(async (response) => {
    shown.alternatives = await response.json();
    if (current !== shown) return;
    shown.alternatives.forEach((own, at) => byId("words").children[at].classList.toggle("has-alternatives", own.length > 0));
    selectWord(shown.word);
  });
}

function wordElement(word, at) {
  const confidence = word.confidence ?? 1;
  const made = element("bdi", word.word, { title: `confidence ${confidence.toFixed(2)}`, onclick: () => act(() => playWord(at)) });
  made.style.setProperty("--doubt", (0.7 * (1 - confidence)).toFixed(3));
  return made;
}

function mark(parent, at) {
  parent.querySelector("[aria-current]")?.removeAttribute("aria-current");
  parent.children[at]?.setAttribute("aria-current", "true");
  parent.children[at]?.scrollIntoView({ block: "nearest" });
}

function selectWord(at) {
  current.word = at;
  mark(byId("words"), at);
  const { start, end } = current.words[at] ?? { start: 0, end: 0 };
  Object.assign(byId("span").style, { left: percent(start), width: percent(end - start) });
  const buttons = (current.alternatives[at] ?? []).map((word, choice) => {
    const button = element("button", "", { onclick: () => act(() => takeAlternative(choice)) });
    button.append(element("kbd", choice + 1), " ", element("bdi", word));
    return button;
  });
  byId("alternatives").replaceChildren(...buttons);
}

async function takeAlternative(choice) {
  await current.offered;
  const { word: at, written } = current;
  const taken = current.alternatives[at]?.[choice];
  if (taken === undefined) return;
  // The text may have been edited, so the word is found as the same repeat of itself.
  const isSpaced = /\s/.test(editor.value.trim());
  const repeat = written.slice(0, at).filter((word) => word === written[at]).length;
  const escaped = written[at].replace(/[.*+?^${}()|[\]\\]/g, "\\$&");
  const match = [...editor.value.matchAll(new RegExp(isSpaced ? `(?<!\\S)${escaped}(?!\\S)` : escaped, "gi"))][repeat];
  if (!match) throw new Error("That word is no longer in the text.");
  editor.setRangeText(taken, match.index, match.index + match[0].length);
  drafts.set(current.id, editor.value);
  current.alternatives[at][choice] = written[at];
  byId("words").children[at].textContent = written[at] = taken;
  selectWord(at);
}

// Sound

const percent = (seconds) => `${(100 * seconds) / current.seconds}%`;

function drawWaveform(sound) {
  const canvas = byId("waveform");
  const [width, height] = [(canvas.width = canvas.clientWidth * devicePixelRatio), (canvas.height = canvas.clientHeight * devicePixelRatio)];
  if (!sound) return;
  const samples = sound.getChannelData(0);
  const peaks = new Float32Array(canvas.width);
  samples.forEach((sample, at) => {
    const x = Math.floor((at * canvas.width) / samples.length);
    peaks[x] = Math.max(peaks[x], Math.abs(sample));
  });
  const [highest, pen] = [Math.max(...peaks, 1e-4), canvas.getContext("2d")];
  pen.fillStyle = "#2f7ed8";
  peaks.forEach((peak, x) => pen.fillRect(x, (height * (1 - peak / highest)) / 2, 1, Math.max((height * peak) / highest, 1)));
}

function stop() {
  playing?.stop();
  playing = null;
  byId("cursor").style.display = "none";
}

async function play(start = 0, end = current.seconds) {
  const buffer = await current.sound;
  stop();
  speakers.resume();
  const source = (playing = new AudioBufferSourceNode(speakers, { buffer }));
  const began = speakers.currentTime;
  source.connect(speakers.destination);
  source.onended = () => playing === source && stop();
  source.start(0, start, end - start);
  byId("sound").dataset.played = `${start.toFixed(2)}-${end.toFixed(2)}`;
  (function follow() {
    if (playing !== source) return;
    Object.assign(byId("cursor").style, { display: "block", left: percent(start + speakers.currentTime - began) });
    requestAnimationFrame(follow);
  })();
}

const playOrStop = () => (playing ? stop() : play());

function playWord(at) {
  const word = current.words[at];
  if (!word) return;
  selectWord(at);
  return play(Math.max(word.start - 0.05, 0), word.end + 0.05);
}

// Edits

async function store(id, status, text, revision) {
  const body = JSON.stringify({ id, status, text, revision });
  const row = await (await request("edit", { method: "POST", body })).json();
  const number = rows.findIndex((each) => each.id === id);
  if (number >= 0) {
    rows[number] = row;
    drawRow(number);
  }
  return row;
}

async function decide(status) {
  const before = current;
  say("Storing…");
  try {
    const stored = await store(before.id, status, editor.value, before.revision);
    undoable.push({ before, revision: stored.revision });
  } catch (error) {
    if (!error.isConflict) throw error;
    drafts.set(before.id, editor.value);
    await show(before.number);
    const theirs = current.correction === "corrected" ? `reads: ${current.text}` : `is ${current.correction}.`;
    throw new Error(`Not stored: this utterance was changed elsewhere, and now ${theirs}\nDo it again to replace that.`);
  }
  drafts.delete(before.id);
  await show(Math.min(before.number + 1, total - 1));
  say(`Stored: ${before.id} is ${status}.`);
}

async function undo() {
  if (!undoable.length) return say("There is nothing to undo.");
  const { before, revision } = undoable.at(-1);
  const stored = await store(before.id, before.correction, before.text, revision).catch((error) => {
    if (error.isConflict) undoable.pop();
    throw error;
  });
  undoable.pop();
  const earlier = undoable.findLast((each) => each.before.id === before.id);
  if (earlier?.revision === before.revision) earlier.revision = stored.revision;
  await show(rows.findIndex((row) => row.id === before.id));
  say(`Undone: ${before.id} is ${before.correction} again.`);
}

// Keys. Letters and digits go by their place on the keyboard, so they work with the layout of any script.

const stepWord = (step) => playWord(Math.max(current.word + (byId("words").dir === "rtl" ? -step : step), 0));
const KEYS = {
  Space: playOrStop,
  Enter: () => decide("corrected"),
  NumpadEnter: () => decide("corrected"),
  KeyX: () => decide("rejected"),
  KeyU: undo,
  ArrowDown: () => show(current.number + 1),
  ArrowUp: () => show(current.number - 1),
  ArrowRight: () => stepWord(1),
  ArrowLeft: () => stepWord(-1),
};

function actionFor(event) {
  if (event.target === editor) return { Enter: KEYS.Enter, Tab: event.shiftKey ? null : playOrStop }[event.key];
  if (event.target.closest("form, button")) return null;
  const digit = /^(Digit|Numpad)([1-9])$/.exec(event.code);
  return digit ? () => takeAlternative(digit[2] - 1) : (KEYS[`Key${event.key.toUpperCase()}`] ?? KEYS[event.code]);
}

document.addEventListener("keydown", (event) => {
  if (event.isComposing || event.ctrlKey || event.metaKey || event.altKey) return;
  const isTyping = event.target.closest("form, textarea");
  const field = isTyping ? null : event.key === "e" || event.code === "KeyE" ? editor : event.key === "/" || event.code === "Slash" ? filters.elements.text : null;
  const action = actionFor(event);
  if (event.key === "Escape") document.activeElement.blur();
  else if (field) field.focus();
  else if (action) act(() => current && action());
  else return;
  event.preventDefault();
});

editor.oninput = () => drafts.set(current.id, editor.value);
for (const [id, action] of Object.entries({ play: playOrStop, accept: KEYS.Enter, reject: KEYS.KeyX, undo })) {
  byId(id).onclick = (event) => {
    event.currentTarget.blur();
    act(() => current && action());
  };
}
byId("sound").onclick = (event) => act(() => play((current.seconds * event.offsetX) / byId("sound").clientWidth));
byId("list").onscroll = ({ target }) => {
  if (target.scrollTop + 2 * target.clientHeight > target.scrollHeight) act(() => rows.length < total && fetchRows());
};
filters.onsubmit = (event) => {
  event.preventDefault();
  document.activeElement.blur();
  act(applyFilters);
};
addEventListener("beforeunload", (event) => drafts.size && event.preventDefault());
act(applyFilters);
