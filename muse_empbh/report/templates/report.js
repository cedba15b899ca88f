"use strict";

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const keyed = [...body.rows].map((row) => [parseFloat(row.cells[heading.cellIndex].dataset.key), row]);
  // Rows without a value go last in either direction.
  keyed.sort(([a], [b]) => isNaN(a) - isNaN(b) || sign * (a - b) || 0);
  body.replaceChildren(...keyed.map(([, row]) => row));
}

for (const button of document.querySelectorAll("th button")) {
  button.addEventListener("click", () => sortBy(button.parentNode));
}

const filter = document.querySelector("#lines input");
function applyFilter() {
  const words = filter.value.toLowerCase().split(/\s+/);
  for (const row of document.querySelectorAll("#lines tbody tr")) {
    // A line's merely possible names must not answer to a search for the identified ones.
    const cells = [...row.cells].map((cell) => (cell.querySelector("summary") ?? cell).textContent);
    row.hidden = !words.every((word) => cells.join(" ").toLowerCase().includes(word));
  }
}
if (filter) {
  filter.addEventListener("input", applyFilter);
  document.querySelector(".rings").addEventListener("click", () => {
    filter.value = "";
    applyFilter();
  });
}
