// What the keys and the buttons do.

import { Decisions, GRADES } from "./decisions.js";
import { byId } from "./dom.js";
import { SourceList } from "./list.js";
import { Screen } from "./screen.js";
import { get, post } from "./server.js";

const POLL = 2000; // ms between two looks at what other tabs and inspectors did
const AHEAD = 2; // sources that are fetched before they are asked for

function alarm(text, fromPoll = false) {
  Object.assign(byId("alarm"), { textContent: text, hidden: !text, fromPoll });
}

function status(text, kind = "") {
  Object.assign(byId("status"), { textContent: text, className: kind });
}

const run = await get("run").catch((error) => {
  alarm(error.message);
  throw error;
});
byId("inspector").value = sessionStorage.getItem(location.pathname) ?? run.inspector;
const decisions = new Decisions(run, byId("inspector").value);
const list = new SourceList(run, decisions);
const screen = new Screen(run, decisions);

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

function take(answer) {
  const changed = decisions.take(answer);
  if (changed.length) {
    list.update();
    drawProgress();
  }
  return changed;
}

function drawProgress() {
  const total = run.sources.length, count = (test) => decisions.states.filter(test).length;
  const graded = count((state) => state.verdict), disputed = count((state) => state.disputed);
  const own = count((_, index) => decisions.myGrade(index) !== null);
  const parts = [`${graded} of ${total} graded`, own < graded && `${own} by you`, disputed && `${disputed} disputed`];
  byId("progress").textContent = parts.filter(Boolean).join(", ");
  Object.assign(byId("bar"), { max: total, value: graded });
  Object.assign(byId("finish"), { hidden: !run.blind || Boolean(decisions.outcome), disabled: graded < total });
  byId("export").hidden = run.blind && !decisions.outcome;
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
  await screen.show(index);
  list.select(index);
  history.replaceState(null, "", `#${index + 1}`);
  const ahead = list.following().slice(0, AHEAD);
  const painted = new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve, 30)));
  ahead.reduce((before, next) => before.then(() => screen.fetch(next)), painted).catch(() => {});
}

async function grade(value) {
  await decide({ grade: value }, GRADES[value]);
  await show(list.following()[0] ?? list.nextToDo());
}

async function identify({ z, line }) {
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

async function settle() {
  if (!decisions.states[screen.index].disputed) return;
  await decide({ settle: true }, "settled");
  await show(byId("filter").value === "disagreements" ? list.following()[0] : undefined);
}

async function finish() {
  if (!confirm("End the blind inspection for all inspectors? The decoys are then revealed, and no grade can change.")) return;
  await send("finish", {}, "Testing the grades…", "Finished.");
  await show();
}

const KEYS = {
  ...Object.fromEntries([0, 1, 2, 3].map((value) => [value, () => grade(value)])),
  a: () => grade(-1),
  i: () => cycle(1),
  I: () => cycle(-1),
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
  if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing || byId("help").open) return;
  if (event.target.matches("textarea, select, input:not([type=checkbox])")) {
    if (event.key === "Escape" || (event.key === "Enter" && !event.shiftKey)) {
      event.preventDefault();
      event.target.blur();
    }
    return;
  }
  const key = ARROWS[event.key] ?? event.key;
  // While the page is busy, any letter may belong to a comment that is still to be opened.
  if (!Object.hasOwn(KEYS, key) && !(waiting && (key.length === 1 || key === "Enter"))) return;
  event.preventDefault();
  // A key that is held down may move on, but must not decide on what nobody saw.
  if (!event.repeat || (!waiting && "np".includes(key))) act(() => press(key));
});

function press(key) {
  const box = byId("comment");
  if (document.activeElement !== box) return KEYS[key]?.();
  return key === "Enter" ? box.blur() : box.setRangeText(key, box.selectionStart, box.selectionEnd, "end");
}

function on(id, type, action) {
  byId(id).addEventListener(type, (event) => act(() => action(event.target)));
}

function onChoice(id, attribute, action) {
  byId(id).addEventListener("click", (event) => {
    const value = event.target.closest(`[data-${attribute}]`)?.dataset[attribute];
    if (value !== undefined) act(() => action(Number(value)));
  });
}

const showListed = () => show(list.listed.includes(screen.index) ? undefined : list.listed[0]);

onChoice("grades", "grade", grade);
onChoice("options", "option", (place) => identify(screen.options().options[place]));
onChoice("list", "source", show);
on("undo", "click", undo);
on("settle", "click", settle);
on("finish", "click", finish);
on("export", "click", () => send("export", {}, "Exporting…"));
on("keys", "click", KEYS["?"]);
on("comment", "blur", saveComment);
on("weak", "change", () => show());
on("filter", "change", showListed);
on("kind", "change", showListed);
on("redshift", "change", async (box) => {
  if (box.value) await identify({ z: box.valueAsNumber, line: "" });
  box.value = "";
});
on("goto", "change", async (box) => {
  if (run.sources[box.valueAsNumber - 1]) await show(box.valueAsNumber - 1);
  box.value = "";
});
on("inspector", "change", async (box) => {
  await saveComment();
  box.value = decisions.inspector = box.value.trim() || decisions.inspector;
  sessionStorage.setItem(location.pathname, decisions.inspector);
  list.update();
  drawProgress();
  await show();
});
byId("comment").addEventListener("input", () => status("The comment is not saved yet.", "unsaved"));
// The keys must go on working after a choice with the mouse.
addEventListener("change", (event) => event.target.matches("select") && event.target.blur());
addEventListener("beforeunload", (event) => (waiting || commentIsUnsaved()) && event.preventDefault());

async function poll() {
  try {
    if (take(await get("decisions", { since: decisions.revision })).includes(screen.index)) act(show);
    if (byId("alarm").fromPoll) alarm("");
  } catch (error) {
    if (byId("alarm").hidden) alarm(error.message, true);
  }
  setTimeout(poll, POLL);
}

document.title = `${run.name}: inspect`;
byId("cube").textContent = [run.name, run.object].filter(Boolean).join(" · ");
Object.assign(byId("mode"), { hidden: !run.blind, textContent: `blind, α = ${run.alpha}` });
drawProgress();
act(async () => {
  await Promise.all([poll(), screen.plot.ready]);
  const asked = Number(location.hash.slice(1)) - 1;
  await show(run.sources[asked] ? asked : list.nextToDo() ?? 0);
});
