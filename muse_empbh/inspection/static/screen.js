// One source: what is fetched for it, and how it is drawn.

import { GRADES } from "./decisions.js";
import { byId, html, offer, patch } from "./dom.js";
import { linePanel, picturePanel } from "./panels.js";
import { view } from "./server.js";
import { SpectrumPlot, decode, smooth } from "./spectrum.js";

const UNKNOWN = { z: null, line: "", label: "unknown", probability: null };
const CLOSE = 1e-3; // in z, over 1 + z: a new run's redshift for the same line

const redshift = ({ z, label }) => (z === null ? "no redshift" : `${label ? `${label} at ` : ""}z = ${z.toFixed(4)}`);

export class Screen {
  constructor(run, decisions) {
    Object.assign(this, { run, decisions, index: null });
    this.plot = new SpectrumPlot(byId("spectrum"), run);
    offer(byId("smoothing"), ["none", ...run.smoothings.map(({ fwhm }) => `${(fwhm * run.step).toPrecision(2)} Å`)]);
    byId("smoothing").selectedIndex = 1;
    byId("axes").textContent = `Å in ${run.medium}; flux and ±1σ${run.unit ? ` in ${run.unit}` : ""}`;
    for (const id of ["smoothing", "continuum"]) byId(id).addEventListener("change", () => this.drawSpectra());
    byId("lines").addEventListener("click", ({ target }) => {
      if (target.closest("figure")) this.plot.zoom(Number(target.closest("figure").dataset.wavelength));
    });
  }

  fetch(index) {
    const { z, line } = this.decisions.identification(index);
    const asked = { source: index, weak: byId("weak").checked, ...(z === null ? {} : { z, line }) };
    return Promise.all([view("source", { source: index }), view("lines", asked)]);
  }

  async show(index) {
    const [source, lines] = await this.fetch(index);
    const moved = index !== this.index;
    if (moved || source !== this.source) {
      Object.assign(this, { index, source, spectrum: decode(source.spectrum) });
      this.drawSource();
    }
    if (lines !== this.lines) {
      this.lines = lines;
      if (moved && this.plot.zoomed) this.plot.zoom(this.run.sources[index].wavelength);
      this.drawSpectra();
    }
    this.drawDecision(moved);
  }

  drawSource() {
    const { source, run } = this;
    byId("facts").replaceChildren(...source.facts.map(([name, value]) => html("span", {}, `${name} `, html("b", {}, value))));
    byId("pictures").replaceChildren(...source.pictures.map((picture) => picturePanel(picture, source)));
    const nearest = source.counterparts.slice(0, 3).map(([id, x, y]) => `${id} at ${(Math.hypot(x, y) * run.pixel).toFixed(1)}″`);
    byId("counterparts").textContent = nearest.length ? `Nearest counterparts: ${nearest.join(", ")}` : "";
    const side = ((2 * source.reach + 1) * run.pixel).toFixed(1);
    const colours = run.concealed ? "" : " Orange marks a detected line, and grey no data.";
    byId("legend").textContent = `The images are ${side}″ wide, on the cube's axes.${colours}`;
  }

  smoothed(spectrum) {
    return smooth(spectrum, this.run.smoothings[byId("smoothing").selectedIndex - 1]);
  }

  drawSpectra() {
    if (!this.lines) return;
    const { bands, more } = this.lines;
    const spectrum = this.smoothed(this.spectrum);
    this.plot.draw(spectrum, byId("continuum").checked, bands);
    // The line that is being graded comes first, so that it is always in view.
    const ordered = bands.toSorted((a, b) => b.leading - a.leading);
    byId("lines").replaceChildren(...ordered.map((band) => linePanel(band, spectrum, this.source.reach, this.run)));
    byId("more").textContent = more ? `${more} weak line${more > 1 ? "s" : ""}` : "weak lines";
  }

  // The identifications on offer, with one's own among them.
  options() {
    const chosen = this.decisions.identification(this.index);
    const options = [...this.source.options, UNKNOWN];
    const same = (option) => option.line === chosen.line && (option.z === null ? chosen.z === null : chosen.z !== null && Math.abs(option.z - chosen.z) < CLOSE * (1 + chosen.z));
    if (!options.some(same)) options.push({ ...chosen, label: chosen.label || "typed", probability: null });
    return { options, place: options.findIndex(same) };
  }

  drawDecision(withComment = false) {
    const { decisions, index } = this;
    const state = decisions.states[index], mine = decisions.mine(index), listed = this.run.sources[index], { outcome } = decisions;
    const fate = !outcome ? [] : [outcome.decoy[index] ? "a decoy" : outcome.kept[index] ? "kept" : "not kept"];
    const about = [`score ${listed.score.toFixed(1)}`, `${listed.wavelength.toFixed(1)} Å`];
    if (!this.run.concealed) about.push(redshift(decisions.identification(index)));
    byId("title").textContent = [`${this.run.blind ? "Number" : "Source"} ${index + 1}`, ...about, ...fate].join("  ·  ");
    for (const button of byId("grades").children) {
      button.classList.toggle("chosen", Number(button.dataset.grade) === decisions.myGrade(index));
      button.disabled = state.final;
    }
    // What is being typed stays, until the source changes.
    const box = byId("comment"), comment = mine?.comment ?? "";
    if (withComment || box.value === box.dataset.saved) box.value = comment;
    box.dataset.saved = comment;

    byId("joined").hidden = !state.joined || decisions.myGrade(index) !== null;

    const { options, place } = this.options(), mark = mine?.choice ? "chosen" : "suggested";
    patch(byId("options"), options.map(({ label, z, probability }, k) => html(
      "button", { "data-option": k, class: k === place ? mark : "" },
      html("span", {}, label || "catalogue"),
      html("span", {}, z?.toFixed(4) ?? ""),
      ...(probability === null ? [] : [html("meter", { value: probability }), html("span", {}, probability.toFixed(2))]),
    )));
    byId("choice").textContent = mine?.choice ? "This redshift is your choice." : "Only suggested. Click it, or press y, to make it yours.";

    const others = decisions.others(index);
    byId("others").hidden = !others.length;
    byId("others").classList.toggle("disputed", state.disputed);
    const settler = state.opinions.findLast((opinion) => opinion.settles);
    byId("agreement").textContent = state.disputed ? "Disagreement" : settler ? `Settled by ${settler.inspector}` : "Other inspectors";
    byId("settle").hidden = !state.disputed;
    patch(byId("opinions"), others.map((opinion) => html(
      "div", { title: opinion.time },
      html("b", {}, opinion.inspector),
      `: ${GRADES[opinion.grade] ?? "no grade"}${opinion.choice ? `; ${redshift(opinion.choice)}` : ""}`,
      html("small", {}, opinion.comment),
    )));
  }
}
