// The list of sources, with its filters and orders.

import { byId, html, offer } from "./dom.js";

const ANY = "any";

export class SourceList {
  constructor(run, decisions) {
    Object.assign(this, { run, decisions, current: null });
    const state = (index) => decisions.states[index];
    this.filters = {
      all: () => true,
      "to do": (index) => decisions.myGrade(index) === null,
      "graded by nobody": (index) => !state(index).verdict,
      accepted: (index) => decisions.grade(index) > 0,
      rejected: (index) => decisions.grade(index) === 0,
      artefacts: (index) => decisions.grade(index) === -1,
      commented: (index) => state(index).opinions.some((opinion) => opinion.comment),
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
    this.rows = run.sources.map((_, index) => html("div", { "data-source": index }));
    this.update();
    this.sort();
    byId("order").addEventListener("change", () => this.sort());
    for (const id of ["filter", "kind"]) byId(id).addEventListener("change", () => this.filter());
  }

  passes(index) {
    const kind = byId("kind").value;
    return this.filters[byId("filter").value](index) && (kind === ANY || this.decisions.identification(index).label === kind);
  }

  // The sources that follow the current one, or precede it, of those that are listed.
  following(direction = 1) {
    const order = direction > 0 ? this.order : this.order.toReversed();
    return order.slice(order.indexOf(this.current) + 1).filter((index) => !this.rows[index].hidden);
  }

  // The next that the inspector has not graded, from the top again if need be.
  nextToDo() {
    const listed = this.order.filter((index) => !this.rows[index].hidden);
    return [...this.following(), ...listed].find(this.filters["to do"]);
  }

  select(index) {
    this.rows[this.current]?.classList.remove("current");
    this.current = index;
    this.rows[index].classList.add("current");
    this.rows[index].scrollIntoView({ block: "nearest" });
  }

  sort() {
    const keys = this.rows.map((_, index) => this.orders[byId("order").value](index));
    this.order = [...keys.keys()].sort((a, b) => keys[a] - keys[b] || a - b);
    byId("list").replaceChildren(...this.order.map((index) => this.rows[index]));
    this.filter();
    this.rows[this.current]?.scrollIntoView({ block: "center" });
  }

  filter(indices = this.rows.keys()) {
    for (const index of indices) this.rows[index].hidden = !this.passes(index);
    byId("count").textContent = `${this.rows.filter((row) => !row.hidden).length} listed`;
  }

  update(indices = [...this.rows.keys()]) {
    const { decisions } = this;
    const kinds = new Set([...byId("kind").options].map((option) => option.value));
    for (const index of indices) {
      const source = this.run.sources[index], { z, label } = decisions.identification(index), grade = decisions.grade(index);
      const cells = [index + 1, source.score.toFixed(source.score < 1000 ? 1 : 0), source.wavelength.toFixed(0), z?.toFixed(3) ?? ""];
      const text = (grade === -1 ? "a" : grade ?? "") + (decisions.states[index].disputed ? "≠" : "");
      const badge = html("span", { class: decisions.myGrade(index) === null ? "grade theirs" : "grade", "data-grade": grade }, text);
      const fate = !decisions.outcome || decisions.outcome.kept[index] ? "" : decisions.outcome.decoy[index] ? "decoy" : "dropped";
      this.rows[index].className = `row ${fate} ${index === this.current ? "current" : ""}`;
      this.rows[index].replaceChildren(...cells.map((cell) => html("span", {}, cell)), badge);
      if (label && !kinds.has(label)) byId("kind").append(html("option", {}, label));
      kinds.add(label);
    }
    this.filter(indices);
  }
}
