// Search, sorting and pages for the tables of estimates. Without this, every row is shown.
document.documentElement.classList.add("scripted");
const { decimal, thousands } = document.documentElement.dataset;

function makeInteractive(box) {
  const body = box.querySelector("tbody");
  const [search, flag, status, previous, next] =
    ["input", "select", "[role=status]", ".previous", ".next"].map((each) => box.querySelector(each));
  const size = Number(box.dataset.page);
  const fold = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
  const rows = Array.from(body.rows, (element) => ({
    element,
    label: fold(Array.from(element.querySelectorAll("th"), (cell) => cell.textContent).join(" ")),
    flags: ["", ...Array.from(element.querySelectorAll(".badge"), (badge) => badge.textContent)],
  }));
  let first = 0;

  function show(start) {
    const wanted = fold(search.value.trim());
    const found = rows.filter((row) => row.label.includes(wanted) && row.flags.includes(flag.value));
    const shown = new Set(found.slice(start, start + size));
    for (const row of rows) row.element.classList.toggle("off", !shown.has(row));
    first = start;
    previous.disabled = start === 0;
    next.disabled = start + size >= found.length;
    previous.hidden = next.hidden = found.length <= size;
    const counts = [start + 1, start + shown.size, found.length].map((n) => n.toLocaleString("en").replaceAll(",", thousands));
    status.textContent = found.length ? box.dataset.rows.replace(/\{(\d)\}/g, (_, i) => counts[i]) : box.dataset.none;
  }

  function sortBy(heading) {
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.cells) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    const isText = heading.classList.contains("text");
    const collator = new Intl.Collator("en", { numeric: true });
    for (const row of rows) {
      const text = row.element.cells[heading.cellIndex].textContent;
      row.key = isText ? text : parseFloat(text.replace(">", "").replaceAll(thousands, "").replace(decimal, "."));
    }
    // Blank cells go last in either direction.
    const byNumber = (a, b) => isNaN(a) - isNaN(b) || sign * (a - b) || 0;
    rows.sort((a, b) => (isText ? sign * collator.compare(a.key, b.key) : byNumber(a.key, b.key)));
    body.replaceChildren();
    for (const row of rows) body.append(row.element);
    show(0);
  }

  search.addEventListener("input", () => show(0));
  flag.addEventListener("change", () => show(0));
  previous.addEventListener("click", () => show(first - size));
  next.addEventListener("click", () => show(first + size));
  for (const heading of box.querySelectorAll("thead th")) {
    heading.addEventListener("click", () => sortBy(heading));
  }
  show(0);
}

addEventListener("DOMContentLoaded", () => document.querySelectorAll(".estimates").forEach(makeInteractive));
