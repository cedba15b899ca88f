// The small images, and the cut through the spectrum at each line.

import { html, svg } from "./dom.js";
import { limits } from "./spectrum.js";

const CHANNELS = 24; // to each side of a cut, at least

function stamp(image, reach, counterparts = []) {
  const [edge, side, near, far] = [-reach - 0.5, 2 * reach + 1, 0.3 * reach, 0.5 * reach];
  return svg(
    "svg", { class: "stamp", viewBox: `${edge} ${edge} ${side} ${side}` },
    svg("image", { href: image, x: edge, y: edge, width: side, height: side }),
    svg("path", { class: "cross", d: `M${near} 0H${far}M${-near} 0H${-far}M0 ${near}V${far}M0 ${-near}V${-far}` }),
    ...counterparts.map(([id, x, y]) => svg("circle", { cx: x, cy: -y, r: side / 20 }, svg("title", {}, id))),
  );
}

function cut(spectrum, band, run) {
  const centre = (band.wavelength - run.first) / run.step, width = band.width / run.step;
  const reach = Math.max(CHANNELS, 2.5 * width);
  const first = Math.max(Math.round(centre - reach), 0), last = Math.min(Math.round(centre + reach) + 1, run.channels);
  const [low, high] = limits(spectrum.flux, spectrum, first, last);
  const height = (value) => (((high - value) / (high - low)) * 100).toFixed(1);
  let trace = "", above = "", below = "";
  for (let z = first; z < last; z++) {
    const flux = spectrum.flux[z], error = spectrum.error[z] || 0;
    const joined = z > first && !Number.isNaN(spectrum.flux[z - 1]);
    if (!Number.isNaN(flux)) trace += `${joined ? "V" : `M${z - 0.5} `}${height(flux)}h1`;
    above += `V${height(error)}h1`;
    below = `V${height(-error)}h-1${below}`;
  }
  return svg(
    "svg", { class: "cut", viewBox: `${centre - reach} 0 ${2 * reach} 100`, preserveAspectRatio: "none" },
    svg("rect", { class: "window", x: centre - 0.8 * width, width: 1.6 * width, height: 100 }),
    svg("path", { class: "noise", d: `M${first - 0.5} ${height(0)}${above}${below}z` }),
    svg("path", { class: "zero", d: `M${first - 0.5} ${height(0)}H${last - 0.5}` }),
    svg("path", { class: "trace", d: trace }),
  );
}

export function linePanel(band, spectrum, reach, run) {
  const snr = band.snr === null ? "" : `S/N ${band.snr.toFixed(Math.abs(band.snr) < 10 ? 1 : 0)}`;
  const figures = html("small", {}, html("span", {}, band.wavelength.toFixed(1)), html("span", {}, snr));
  return html(
    "figure", { "data-wavelength": band.wavelength, class: `${band.detected ? "detected" : ""} ${band.leading ? "leading" : ""}` },
    html("figcaption", {}, html("b", {}, band.label || (run.concealed ? "line" : "unexplained")), figures),
    stamp(band.image, reach),
    cut(spectrum, band, run),
  );
}

export const picturePanel = ({ name, image }, { reach, counterparts }) =>
  html("figure", {}, html("figcaption", { title: name }, name), stamp(image, reach, counterparts));
