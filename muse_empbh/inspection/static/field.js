// The whole field: a click shows the spectrum there, and why the catalogue has a line there or none.

import { byId, svg, typedNumber } from "./dom.js";
import { get, view } from "./server.js";
import { SpectrumPlot, decode } from "./spectrum.js";

const STILL = 4; // pixels that a pointer may move in a click. More is a drag.

export class FieldExplorer {
  constructor(run, screen) {
    Object.assign(this, { run, screen, place: null, asked: 0 });
    byId("map").addEventListener("click", (event) => {
      const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(byId("map").getScreenCTM().inverse());
      this.show(() => ({ x: Math.round(point.x), y: Math.round(-point.y) }));
    });
    let pressed;
    byId("there").addEventListener("pointerdown", (event) => (pressed = event.clientX));
    byId("there").addEventListener("click", async (event) => {
      if (!this.place || Math.abs(event.clientX - pressed) > STILL) return;
      const wavelength = await this.plot.wavelengthAt(event);
      this.show(() => ({ ...this.place, wavelength }));
    });
    byId("wavelength").addEventListener("change", ({ target }) => {
      if (this.place && target.value) this.show(() => ({ ...this.place, wavelength: typedNumber(target.value, "a wavelength") }));
    });
  }

  async open() {
    const { image, shape: [ny, nx], sources } = await view("field", {});
    const radius = Math.max(2, nx / 100);
    this.cross = svg("path", { class: "cross" });
    byId("map").setAttribute("viewBox", `-0.5 ${0.5 - ny} ${nx} ${ny}`);
    byId("map").replaceChildren(
      svg("image", { href: image, x: -0.5, y: 0.5 - ny, width: nx, height: ny }),
      ...sources.map(([x, y], index) => svg("circle", { cx: x, cy: -y, r: radius, class: index === this.screen.index ? "current" : "" }, svg("title", {}, index + 1))),
      this.cross,
    );
    byId("field").showModal();
    this.plot ??= new SpectrumPlot(byId("there"), this.run);
  }

  // Of several clicks, only the last one's answer is drawn.
  async show(where) {
    const turn = ++this.asked;
    try {
      const asked = where(), { x, y } = asked;
      this.place = { x, y };
      this.cross.setAttribute("d", `M${x - 2} ${-y}h4M${x} ${-y - 2}v4`);
      byId("place").textContent = `x = ${x}, y = ${y}`;
      byId("why").textContent = "Reading the cube…";
      const [spectrum, { wavelength, reason, text }] = await Promise.all([view("spectrum", this.place), get("why", asked), this.plot.ready]);
      if (turn !== this.asked) return;
      const marks = wavelength === null ? [] : [{ wavelength, label: reason, leading: true, detected: reason === "listed" }];
      this.plot.draw(this.screen.smoothed(decode(spectrum)), byId("continuum").checked, marks);
      byId("wavelength").value = wavelength?.toFixed(1) ?? "";
      byId("why").textContent = text;
    } catch (error) {
      if (turn === this.asked) byId("why").textContent = error.message;
    }
  }
}
