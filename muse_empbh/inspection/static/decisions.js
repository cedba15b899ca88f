// What the server has said of the decisions. Nothing is entered here before it is on disk.

const UNDECIDED = { opinions: [], graded: false, disputed: false, joined: false, final: false };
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

  // Another's opinion would sway one's own, so it waits for that.
  others(index) {
    const { opinions, final } = this.states[index];
    return this.myGrade(index) === null && !final ? [] : opinions.filter((opinion) => opinion !== this.mine(index));
  }

  // The grade that the list shows: one's own, or else the lowest that may be seen.
  grade(index) {
    const theirs = this.others(index).map(({ grade }) => grade).filter((grade) => grade !== null);
    return this.myGrade(index) ?? (theirs.length ? Math.min(...theirs) : null);
  }

  // One's own choice, or else the run's suggestion. Its z is null where there is no redshift.
  identification(index) {
    return this.mine(index)?.choice ?? this.run.sources[index].best ?? { z: null, line: "", label: "" };
  }
}
