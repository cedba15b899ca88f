// The list of sources, with its filters and orders.

import { byId, html, offer, patch } from "./dom.js";

const ANY = "any";
const ROW = 22; // pixels, as in page.css

export class SourceList {
  constructor(run, decisions) {
    Object.assign(this, { run, decisions, current: null });
    const state = (index) => decisions.states[index];
    this.filters = {
      all: () => true,
      "to do": (index) => decisions.myGrade(index) === null,
      "graded by nobody": (index) => !state(index).graded,
      accepted: (index) => decisions.grade(index) > 0,
      rejected: (index) => decisions.grade(index) === 0,
      artefacts: (index) => decisions.grade(index) === -1,
      commented: (index) => [decisions.mine(index), ...decisions.others(index)].some((opinion) => opinion?.comment),
      disagreements: (index) => state(index).disputed,
    };
    this.orders = {
      score: (index) => -run.sources[index].score,
      "score, rising": (index) => run.sources[index].score,
      wavelength: (index) => run.sources[index].wavelength,
      redshift: (index) => decisions.identification(index).z ?? Infinity,
      "doubt in z": (index) => run.sources[index].best?.probability ?? 0,
      grade: (index) => decisions.grade(index) ?? Infinity,
    };
    offer(byId("filter"), Object.keys(this.filters));
    offer(byId("order"), Object.keys(this.orders));
    offer(byId("kind"), [ANY]);
    this.sort();
    byId("order").addEventListener("change", () => this.sort());
    for (const id of ["filter", "kind"]) byId(id).addEventListener("change", () => this.update());
    byId("list").addEventListener("scroll", () => this.draw());
    addEventListener("resize", () => this.draw());
  }

  // The sources that follow the current one, or precede it, of those that are listed.
  following(direction = 1) {
    const here = this.rank[this.current];
    const beyond = this.listed.filter((index) => direction * (this.rank[index] - here) > 0);
    return direction > 0 ? beyond : beyond.reverse();
  }

  // The next that the inspector has not graded, from the top again if need be.
  nextToDo() {
    return [...this.following(), ...this.listed].find(this.filters["to do"]);
  }

  select(index) {
    Object.assign(this, { current: index, seeking: true });
    this.draw();
  }

  // Only a new choice of order sorts again, so that a decision never moves its source.
  sort() {
    const key = this.orders[byId("order").value], keys = this.run.sources.map((_, index) => key(index));
    this.order = [...keys.keys()].sort((a, b) => keys[a] - keys[b] || a - b);
    this.rank = [];
    this.order.forEach((index, place) => (this.rank[index] = place));
    this.update();
    if (this.current !== null) this.select(this.current);
  }

  update() {
    const passes = this.filters[byId("filter").value], kind = byId("kind").value;
    const labels = this.run.sources.map((_, index) => this.decisions.identification(index).label);
    this.listed = this.order.filter((index) => passes(index) && (kind === ANY || labels[index] === kind));
    const kinds = new Set(labels);
    for (const known of ["", ...[...byId("kind").options].map((option) => option.value)]) kinds.delete(known);
    byId("kind").append(...[...kinds].sort().map((label) => html("option", {}, label)));
    byId("count").textContent = `(${this.listed.length})`;
    this.draw();
  }

  // Once a frame, and only the rows in view: thousands would slow every key down.
  draw() {
    this.frame ??= requestAnimationFrame(() => {
      const box = byId("list"), rows = byId("rows"), top = this.listed.indexOf(this.current) * ROW;
      rows.style.paddingTop = 0; // it would hold a list that has shrunk open
      rows.style.height = `${this.listed.length * ROW}px`;
      if (this.seeking && top >= 0 && (top < box.scrollTop || top > box.scrollTop + box.clientHeight - 2 * ROW)) {
        box.scrollTop = top - box.clientHeight / 4;
      }
      const first = Math.floor(box.scrollTop / ROW), shown = this.listed.slice(first, first + box.clientHeight / ROW + 2);
      patch(rows, shown.map((index) => this.row(index)));
      rows.style.paddingTop = `${first * ROW}px`;
      Object.assign(this, { frame: null, seeking: false });
    });
  }

  row(index) {
    const { decisions } = this, { outcome } = decisions, { score, wavelength } = this.run.sources[index];
    const cells = [index + 1, score.toFixed(score < 1000 ? 1 : 0), wavelength.toFixed(0), decisions.identification(index).z?.toFixed(3) ?? ""];
    const grade = decisions.grade(index), { graded, disputed } = decisions.states[index];
    const text = grade === null ? (graded ? "·" : "") : (grade === -1 ? "a" : grade) + (disputed ? "≠" : "");
    const fate = !outcome || outcome.kept[index] ? "" : outcome.decoy[index] ? "decoy" : "dropped";
    return html(
      "div", { "data-source": index, class: `row ${fate} ${index === this.current ? "current" : ""}` },
      ...cells.map((cell) => html("span", {}, cell)),
      html("span", { class: decisions.myGrade(index) === null ? "grade theirs" : "grade", "data-grade": grade }, text),
    );
  }
}
