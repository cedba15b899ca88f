// The whole spectrum, drawn by Bokeh.

const ZOOM = 120; // channels to each side of a line
const LABEL_PIXELS = 6.3; // for each letter

function floats(text) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = letters.charCodeAt(k);
  return new Float32Array(bytes.buffer);
}

export const decode = (sent) => Object.fromEntries(Object.entries(sent).map(([name, text]) => [name, floats(text)]));

// Weighted by the inverse variance. A channel without a flux stays without, but its noise is smoothed too.
export function smooth({ flux, error, continuum }, smoothing) {
  if (!smoothing) return { flux, error, continuum };
  const { taps, factor } = smoothing;
  const half = taps.length >> 1;
  const made = { flux: flux.slice(), error: error.slice(), continuum };
  for (let z = 0; z < flux.length; z++) {
    if (Number.isNaN(error[z])) continue;
    const shown = !Number.isNaN(flux[z]);
    let sum = 0, weights = 0, squares = 0;
    for (let k = 0; k < taps.length; k++) {
      const other = z + k - half, weight = taps[k] / error[other] ** 2;
      if (weight > 0 && !(shown && Number.isNaN(flux[other]))) {
        sum += weight * flux[other];
        weights += weight;
        squares += weight * taps[k];
      }
    }
    if (shown) made.flux[z] = sum / weights;
    made.error[z] = Math.sqrt(squares * factor) / weights;
  }
  return made;
}

// The range of the channels that are not ruled by a sky line, or that stand above it.
export function limits(values, { flux, error }, first, last) {
  const errors = error.slice(first, last).filter((value) => value > 0).sort();
  if (!errors.length) return [-1, 1];
  const typical = errors[errors.length >> 1];
  let low = -2 * typical, high = 3 * typical;
  for (let z = first; z < last; z++) {
    if (Number.isNaN(values[z])) continue;
    if (error[z] < 1.6 * typical) low = Math.min(low, values[z]);
    if (error[z] < 1.6 * typical || flux[z] > 3 * error[z]) high = Math.max(high, values[z]);
  }
  return [low - 0.04 * (high - low), high + 0.04 * (high - low)];
}

export class SpectrumPlot {
  constructor(element, run) {
    this.run = run;
    this.width = element.clientWidth;
    new ResizeObserver(([{ contentRect }]) => (this.width = contentRect.width)).observe(element);
    this.bands = [];
    this.wavelength = Float64Array.from({ length: run.channels }, (_, z) => run.first + z * run.step);
    this.whole = [run.first, this.wavelength.at(-1)];
    this.x = new Bokeh.Range1d({ start: this.whole[0], end: this.whole[1], bounds: this.whole, min_interval: 10 * run.step });
    this.y = new Bokeh.Range1d();
    const source = (...names) => new Bokeh.ColumnDataSource({ data: Object.fromEntries(names.map((name) => [name, []])) });
    this.curves = source("x", "flux", "above", "below");
    this.gaps = source("left", "right");
    this.marks = source("x", "label", "colour");

    const wheel = new Bokeh.WheelZoomTool({ dimensions: "width", maintain_focus: false, speed: 1 / 300 });
    const plot = Bokeh.Plotting.figure({
      x_range: this.x, y_range: this.y, sizing_mode: "stretch_both", toolbar_location: null,
      tools: [new Bokeh.PanTool({ dimensions: "width" }), wheel], min_border_left: 54, min_border_right: 8, lod_threshold: null,
    });
    plot.toolbar.active_scroll = wheel;
    plot.extra_y_ranges = { share: new Bokeh.Range1d({ start: 0, end: 1 }) };
    for (const grid of [...plot.xgrid, ...plot.ygrid]) grid.visible = false;
    const field = (name) => ({ field: name });
    const overlay = { y_range_name: "share" };
    plot.quad({ left: field("left"), right: field("right"), bottom: 0, top: 1, source: this.gaps, fill_color: "#c9ced6", line_color: null, ...overlay });
    plot.varea({ x: field("x"), y1: field("below"), y2: field("above"), source: this.curves, fill_color: "#b5d0e9" });
    plot.segment({ x0: field("x"), x1: field("x"), y0: 0, y1: 0.92, source: this.marks, line_color: field("colour"), line_alpha: 0.4, ...overlay });
    plot.line({ x: field("x"), y: field("flux"), source: this.curves, line_color: "#1c2330", line_width: 1 });
    plot.text({ x: field("x"), y: 0.925, text: field("label"), source: this.marks, text_color: field("colour"), text_font_size: "11px", text_align: "center", ...overlay });
    this.x.change.connect(() => this.fit());
    element.addEventListener("dblclick", () => this.zoom());
    this.ready = Bokeh.Plotting.show(plot, element);
  }

  draw(spectrum, withContinuum, bands) {
    const { flux, error, continuum } = spectrum;
    const values = withContinuum ? flux.map((value, z) => value + continuum[z]) : flux;
    const above = error.map((value) => value || 0);
    const gaps = { left: [], right: [] };
    const missing = (z) => Number.isNaN(error[z]);
    this.wavelength.forEach((centre, z) => {
      if (missing(z) && !missing(z - 1)) gaps.left.push(centre - this.run.step / 2);
      if (missing(z) && !missing(z + 1)) gaps.right.push(centre + this.run.step / 2);
    });
    Object.assign(this, { spectrum, values, bands });
    this.gaps.data = gaps;
    this.curves.data = { x: this.wavelength, flux: values, above, below: above.map((value) => -value) };
    this.fit();
  }

  // The wavelength under a pointer event.
  async wavelengthAt(event) {
    const view = await this.ready;
    return view.frame.x_scale.invert(event.clientX - view.el.getBoundingClientRect().left);
  }

  get zoomed() {
    return this.x.end - this.x.start < 0.99 * (this.whole[1] - this.whole[0]);
  }

  // To a wavelength, or without one to the whole range.
  zoom(centre) {
    const [start, end] = centre ? [centre - ZOOM * this.run.step, centre + ZOOM * this.run.step] : this.whole;
    this.x.setv({ start: Math.max(start, this.whole[0]), end: Math.min(end, this.whole[1]) });
  }

  // The height follows what is in view, and so do the names for which there is room.
  fit() {
    if (!this.spectrum) return;
    const channel = (wavelength) => Math.max(Math.round((wavelength - this.run.first) / this.run.step), 0);
    const [low, high] = limits(this.values, this.spectrum, channel(this.x.start), channel(this.x.end) + 1);
    this.y.setv({ start: low, end: high + 0.1 * (high - low) });

    const perLetter = (LABEL_PIXELS * (this.x.end - this.x.start)) / this.width;
    const ranked = this.bands.toSorted((a, b) => b.leading - a.leading || (b.snr ?? 0) - (a.snr ?? 0));
    const taken = [];
    const label = ranked.map((band) => {
      const name = band.label.replace(/ \d{4}$/, "") || "?";
      const half = (perLetter * (name.length + 1)) / 2;
      if (taken.some(([centre, other]) => Math.abs(centre - band.wavelength) < half + other)) return "";
      taken.push([band.wavelength, half]);
      return name;
    });
    const colour = ranked.map((band) => (band.detected ? "#c25400" : "#0a7d55"));
    this.marks.data = { x: ranked.map((band) => band.wavelength), label, colour };
  }
}
