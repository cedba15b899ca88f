// What the server has said of the decisions. Nothing is entered here before it is on disk.

const UNDECIDED = { opinions: [], verdict: null, disputed: false, final: false };
export const GRADES = { "-1": "artefact", 0: "0, not real", 1: "1, possible", 2: "2, probable", 3: "3, certain" };

export class Decisions {
  constructor(run, inspector) {
    Object.assign(this, { run, inspector });
    this.states = run.sources.map(() => UNDECIDED);
    this.revision = 0;
    this.outcome = null;
  }

  // Returns the sources that changed. An answer that a later one has overtaken is dropped.
  take({ revision, changed, outcome }) {
    if (revision <= this.revision) return [];
    this.revision = revision;
    this.outcome = outcome ?? this.outcome;
    Object.assign(this.states, changed);
    return Object.keys(changed).map(Number);
  }

  mine(index) {
    return this.states[index].opinions.find((opinion) => opinion.inspector === this.inspector);
  }

  myGrade(index) {
    return this.mine(index)?.grade ?? null;
  }

  // The grade that the list shows: one's own, or else the one that counts.
  grade(index) {
    return this.myGrade(index) ?? this.states[index].verdict?.grade ?? null;
  }

  // Its z is null where there is no redshift.
  identification(index) {
    return this.mine(index) ?? this.run.sources[index].best ?? { z: null, line: "", label: "" };
  }
}
