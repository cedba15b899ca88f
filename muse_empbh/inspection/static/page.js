// What the keys and the buttons do.

import { Decisions, GRADES } from "./decisions.js";
import { byId, typedNumber } from "./dom.js";
import { FieldExplorer } from "./field.js";
import { keepName, recallName } from "./inspector.js";
import { SourceList } from "./list.js";
import { Screen } from "./screen.js";
import { forgetViews, get, post } from "./server.js";

const POLL = 2000; // ms between two looks at what other tabs and inspectors did
const AHEAD = 2; // sources that are fetched before they are asked for

function alarm(text, fromPoll = false) {
  Object.assign(byId("alarm"), { textContent: text, hidden: !text, fromPoll });
}

function status(text, kind = "") {
  Object.assign(byId("status"), { textContent: text, title: text, className: kind });
}

const run = await get("run").catch((error) => {
  alarm(error.message);
  throw error;
});
const decisions = new Decisions(run, recallName(run.names));
const list = new SourceList(run, decisions);
const screen = new Screen(run, decisions);
const field = new FieldExplorer(run, screen);

// Actions run one after another, each on the source that the one before left on the screen. After a failure,
// those that were typed ahead are dropped: they were meant for sources that never showed.
let queue = Promise.resolve(), failures = 0, waiting = 0;
function act(action) {
  const before = failures;
  document.body.ariaBusy = ++waiting > 0;
  queue = queue.then(async () => {
    try {
      if (failures === before) await action();
    } catch (error) {
      failures++;
      alarm(error.message);
    }
    document.body.ariaBusy = --waiting > 0;
  });
}

// An action for the source that is on the screen now. It is dropped if the page has moved on by its turn.
function here(action) {
  const meant = screen.index;
  return () => screen.index === meant && action();
}

function take(answer) {
  const changed = decisions.take(answer);
  if (changed.length) {
    list.update();
    drawProgress();
  }
  return changed;
}

const catchUp = async () => take(await get("decisions", { since: decisions.revision }));

let exported = null; // the revision that this page last exported

function drawProgress() {
  const total = run.sources.length, count = (test) => decisions.states.filter(test).length;
  const graded = count((state) => state.graded), disputed = count((state) => state.disputed);
  const own = count((_, index) => decisions.myGrade(index) !== null);
  const parts = [`${graded} of ${total} graded`, own < graded && `${own} by you`, disputed && `${disputed} disputed`];
  byId("progress").textContent = parts.filter(Boolean).join(", ");
  Object.assign(byId("bar"), { max: total, value: graded });
  Object.assign(byId("finish"), { hidden: !run.blind || Boolean(decisions.outcome), disabled: graded < total });
  const outdated = exported !== null && exported < decisions.revision;
  Object.assign(byId("export"), { hidden: run.blind && !decisions.outcome, textContent: outdated ? "Export again" : "Export" });
  Object.assign(byId("outcome"), { hidden: !decisions.outcome, textContent: decisions.outcome?.summary.join(" ") ?? "" });
}

async function send(name, body, doing, done) {
  status(doing);
  try {
    const answer = await post(name, { inspector: decisions.inspector, since: decisions.revision, ...body });
    take(answer);
    alarm("");
    status(answer.message ?? done, "saved");
    return answer;
  } catch (error) {
    status("Not saved.", "unsaved");
    throw error;
  }
}

const decide = (changes, what) =>
  send("decide", { source: screen.index, ...changes }, "Saving…", `Saved for ${screen.index + 1}: ${what}.`);

const commentIsUnsaved = () => screen.index !== null && byId("comment").value !== byId("comment").dataset.saved;

async function saveComment() {
  if (!commentIsUnsaved()) return;
  await decide({ comment: byId("comment").value }, "the comment");
  screen.drawDecision();
}

async function show(index = screen.index) {
  if (index !== screen.index) await saveComment();
  if (run.concealed && decisions.outcome) {
    Object.assign(run, await get("run"));
    forgetViews();
    list.update();
  }
  document.body.classList.toggle("concealed", run.concealed);
  await screen.show(index);
  list.select(index);
  history.replaceState(null, "", `#${index + 1}`);
  const ahead = list.following().slice(0, AHEAD);
  const painted = new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve, 30)));
  ahead.reduce((before, next) => before.then(() => screen.fetch(next)), painted).catch(() => {});
}

// A source in dispute stays on the screen, so that it is the one that gets settled.
async function grade(value) {
  const state = () => decisions.states[screen.index], wasDisputed = state().disputed;
  await decide({ grade: value }, GRADES[value]);
  await show(wasDisputed || state().disputed ? undefined : list.following()[0] ?? list.nextToDo());
}

async function identify({ z, line }) {
  if (run.concealed) return;
  await decide({ z, line }, z === null ? "no redshift" : `z = ${z.toFixed(4)}`);
  await show();
}

function cycle(step) {
  const { options, place } = screen.options();
  return identify(options.at((place + step) % options.length));
}

async function undo() {
  const { source } = await send("undo", {}, "Undoing…", "");
  await show(source);
  status(`Undone for ${source + 1}.`, "saved");
}

// If another inspector was quicker, the server refuses, and what they did is then shown.
async function settle() {
  try {
    await send("settle", { source: screen.index }, "Settling…", `Settled ${screen.index + 1}.`);
  } finally {
    await catchUp();
    await show();
  }
}

async function finish() {
  await catchUp();
  const { question } = await post("question", {});
  if (!confirm(question)) return;
  await send("finish", {}, "Testing the grades…", "Finished.");
  await show();
}

async function exportList() {
  await saveComment();
  exported = (await send("export", {}, "Exporting…")).revision;
  drawProgress();
}

const KEYS = {
  ...Object.fromEntries([0, 1, 2, 3].map((value) => [value, () => grade(value)])),
  a: () => grade(-1),
  i: () => cycle(1),
  I: () => cycle(-1),
  y: () => cycle(0),
  f: () => run.concealed || field.open(),
  n: () => show(list.following()[0]),
  p: () => show(list.following(-1)[0]),
  t: () => show(list.nextToDo()),
  u: undo,
  s: settle,
  c: () => byId("comment").focus(),
  z: () => screen.plot.zoom(screen.plot.zoomed ? undefined : run.sources[screen.index].wavelength),
  k: () => byId("continuum").click(),
  w: () => byId("weak").click(),
  m: () => {
    byId("smoothing").selectedIndex = (byId("smoothing").selectedIndex + 1) % byId("smoothing").length;
    screen.drawSpectra();
  },
  "?": () => byId("help").showModal(),
};
const ARROWS = { ArrowDown: "i", ArrowUp: "I", ArrowRight: "n", ArrowLeft: "p" };

addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing || document.querySelector("dialog[open]")) return;
  if (event.target.matches("textarea, select, input:not([type=checkbox])")) {
    if (event.key === "Escape" || (event.key === "Enter" && !event.shiftKey)) {
      event.preventDefault();
      if (event.key === "Escape" && event.target.matches("input")) event.target.value = event.target.defaultValue;
      event.target.blur();
    }
    return;
  }
  const key = ARROWS[event.key] ?? event.key;
  // While the page is busy, any letter may belong to a comment that is still to be opened.
  if (!Object.hasOwn(KEYS, key) && !(waiting && (key.length === 1 || key === "Enter"))) return;
  event.preventDefault();
  // A key that is held down may move on, but must not decide on what nobody saw.
  if (event.repeat && (waiting || !"np".includes(key))) return;
  const action = key === "s" ? here(settle) : KEYS[key];
  act(() => press(key, action));
});

function press(key, action) {
  const box = byId("comment");
  if (document.activeElement !== box) return action?.();
  return key === "Enter" ? box.blur() : box.setRangeText(key, box.selectionStart, box.selectionEnd, "end");
}

// The second click of a double one is not meant for whatever the first one brought up.
function onClick(id, action) {
  byId(id).addEventListener("click", (event) => event.detail < 2 && act(action === settle ? here(settle) : action));
}

function onChoice(id, attribute, action) {
  byId(id).addEventListener("click", (event) => {
    const value = event.target.closest(`[data-${attribute}]`)?.dataset[attribute];
    if (value !== undefined && event.detail < 2) act(here(() => action(Number(value))));
  });
}

// What was typed is taken out of its box when the box is left, so that no draft lingers.
function onTyped(id, action) {
  const box = byId(id);
  box.addEventListener("blur", () => {
    if (document.activeElement === box) return; // only the window was left, and the draft may be half typed
    const text = box.value.trim();
    box.value = box.defaultValue;
    if (text && text !== box.defaultValue) act(here(() => action(text)));
  });
}

function rename(name) {
  byId("inspector").value = byId("inspector").defaultValue = decisions.inspector = name;
  keepName(name, run.names);
}

const showListed = () => show(list.listed.includes(screen.index) ? undefined : list.listed[0]);

onChoice("grades", "grade", grade);
onChoice("options", "option", (place) => identify(screen.options().options[place]));
onChoice("list", "source", show);
onClick("undo", undo);
onClick("settle", settle);
onClick("finish", finish);
onClick("export", exportList);
onClick("explore", KEYS.f);
onClick("keys", KEYS["?"]);
onTyped("redshift", (text) => identify({ z: typedNumber(text, "a redshift"), line: "" }));
onTyped("goto", (text) => run.sources[Number(text) - 1] && show(Number(text) - 1));
onTyped("inspector", async (name) => {
  await saveComment();
  rename(name);
  list.update();
  drawProgress();
  await show();
});
byId("comment").addEventListener("blur", () => act(saveComment));
byId("comment").addEventListener("input", () => status("The comment is not saved yet.", "unsaved"));
byId("weak").addEventListener("change", () => act(show));
for (const id of ["filter", "kind"]) byId(id).addEventListener("change", () => act(showListed));
// What the mouse has used gives up the focus, or Space would press it again and the keys would go to it.
addEventListener("change", (event) => event.target.matches("select") && event.target.blur());
addEventListener("click", (event) => event.detail && document.activeElement.matches("button, [type=checkbox]") && document.activeElement.blur());
addEventListener("beforeunload", (event) => (waiting || commentIsUnsaved()) && event.preventDefault());

async function poll() {
  try {
    if ((await catchUp()).includes(screen.index)) act(show);
    if (byId("alarm").fromPoll) alarm("");
  } catch (error) {
    if (byId("alarm").hidden) alarm(error.message, true);
  }
  setTimeout(poll, POLL);
}

document.title = `${run.name}: inspect`;
byId("cube").textContent = [run.name, run.object].filter(Boolean).join(" · ");
Object.assign(byId("mode"), { hidden: !run.blind, textContent: `blind, α = ${run.alpha}` });
rename(decisions.inspector);
drawProgress();
act(async () => {
  await Promise.all([poll(), screen.plot.ready]);
  const asked = Number(location.hash.slice(1)) - 1;
  await show(run.sources[asked] ? asked : list.nextToDo() ?? 0);
});
