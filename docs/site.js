// Keep the labels of the rows in view while a wide table scrolls sideways.
function pinRowLabels() {
  for (const table of document.querySelectorAll("article table")) {
    const cells = [...table.querySelectorAll("th, td")], room = table.parentElement.clientWidth;
    cells.forEach((cell) => cell.classList.remove("row-label"));
    const first = table.querySelector("tbody tr");
    if (!first || table.offsetWidth <= room) continue;
    // The first column, and as many more of the labels as fit in half of the width.
    const end = (cell) => cell.offsetLeft + cell.offsetWidth;
    const labels = [...first.querySelectorAll("th")].filter((cell) => end(cell) <= room / 2);
    const edge = Math.max(...[first.cells[0], ...labels].map(end));
    const places = cells.filter((cell) => end(cell) <= edge).map((cell) => [cell, cell.offsetLeft]);
    for (const [cell, left] of places) {
      cell.classList.add("row-label");
      cell.style.left = `${left}px`;
    }
  }
}

function arrangeTables() {
  for (const table of document.querySelectorAll("article table")) {
    const headings = [...table.querySelectorAll("thead th")].map((cell) => cell.textContent);
    const cells = [...table.querySelectorAll("tbody td")];
    if (!table.matches(".dataframe") && cells.some((cell) => cell.textContent.length > 45)) {
      table.classList.add("prose");
      cells.forEach((cell) => (cell.dataset.heading = headings[cell.cellIndex] ?? ""));
    } else if (!table.closest(".claim")) {
      const box = Object.assign(document.createElement("div"), { className: "scrolling", tabIndex: 0 });
      table.replaceWith(box);
      box.append(table);
    }
  }
}

// A picture links to itself at full size.
function linkPictures() {
  for (const picture of document.querySelectorAll("article img:not([src^='data:'], a img)")) {
    const link = Object.assign(document.createElement("a"), { href: picture.src, title: "Enlarge" });
    picture.replaceWith(link);
    link.append(picture);
  }
}

// The theme's drawers open only from the top of a page, and only with a mouse.
function addContentsButton() {
  const drawers = [...document.querySelectorAll("#__toc, #__navigation")];
  const close = () => drawers.forEach((drawer) => (drawer.checked = false));
  const first = document.querySelector(".toc-tree li li a") ?? document.querySelector(".sidebar-tree a");
  const button = Object.assign(document.createElement("button"), { id: "contents-button" });
  Object.assign(button, { textContent: "Contents", title: "Or press C" });
  button.onclick = () => {
    document.querySelector(first.closest(".toc-tree") ? "#__toc" : "#__navigation").checked = true;
    first.focus({ preventScroll: true });
  };
  document.body.prepend(button);
  addEventListener("click", (event) => event.target.closest(".toc-tree a, .sidebar-tree a") && close());
  addEventListener("keydown", (event) => {
    const isPlain = !(event.ctrlKey || event.metaKey || event.altKey || event.target.matches(".sidebar-search"));
    if (event.key === "c" && isPlain) button.click();
    if (event.key === "Escape") close();
  });
}

// Sphinx's own search would split "3.4" or "3-costs", and leads only to the top of a page.
function listAnchors() {
  const results = document.getElementById("search-results");
  const query = new URLSearchParams(location.search).get("q")?.trim().toLowerCase();
  if (!results || !query) return;
  const list = Object.assign(document.createElement("ul"), { id: "anchors-found" });
  for (const [href, name, caption] of ANCHORS) {
    if (!` ${name.toLowerCase()}`.includes(` ${query}`)) continue;
    const item = document.createElement("li");
    item.append(Object.assign(document.createElement("a"), { href, textContent: name }), `: ${caption}`);
    list.append(item);
  }
  results.before(list);
}

addEventListener("DOMContentLoaded", () => [arrangeTables, linkPictures, addContentsButton, listAnchors].forEach((step) => step()));
addEventListener("load", pinRowLabels);
addEventListener("resize", pinRowLabels);
