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

// The marks on a spectrum name lines that may be absent, so they must not answer to a search.
function searchedText(row) {
  const copy = row.cloneNode(true);
  for (const part of copy.querySelectorAll(".whole-spectrum")) part.remove();
  for (const part of copy.querySelectorAll("td, small")) part.append(" ");
  return copy.textContent.toLowerCase();
}

function applyFilter(box) {
  const section = box.closest("section"), words = box.value.toLowerCase().split(/\s+/);
  const rows = [...section.querySelectorAll("tbody tr")];
  for (const row of rows) {
    row.dataset.text ??= searchedText(row);
    row.hidden = !words.every((word) => row.dataset.text.includes(word));
  }
  const count = rows.filter((row) => !row.hidden).length;
  const said = count ? `${count} of ${rows.length} rows match.` : `No row matches “${box.value}”.`;
  section.querySelector(".matches").textContent = box.value.trim() ? said : "";
}

for (const box of document.querySelectorAll("input[type=search]")) {
  box.addEventListener("input", () => applyFilter(box));
}

// A link to a line must find its row.
addEventListener("click", (event) => {
  const box = document.querySelector("#lines input");
  if (box && event.target.closest("a[href^='#row-']")) {
    box.value = "";
    applyFilter(box);
  }
});
