// Filters and sorts each listing. A row's data-facets has, for each menu, the numbers of the options that it matches.
for (const listing of document.querySelectorAll(".listing")) {
  const body = listing.querySelector("tbody");
  const menus = [...listing.querySelectorAll("select.facet")];
  const search = listing.querySelector("input");
  const order = listing.querySelector("select.order");
  const rows = [...body.rows].map((element) => ({
    element,
    facets: JSON.parse(element.dataset.facets),
    confidence: Number(element.dataset.confidence),
    text: [...element.cells].map((cell) => cell.textContent.toLowerCase()).join("\n"),
  }));

  function filter() {
    const wanted = search.value.toLowerCase();
    for (const row of rows) {
      const fits = menus.every((menu, i) => menu.value === "" || row.facets[i].includes(Number(menu.value)));
      row.element.hidden = !(fits && row.text.includes(wanted));
    }
    const shown = rows.filter((row) => !row.element.hidden).length;
    listing.querySelector("output").textContent = `${shown.toLocaleString("en")} shown`;
  }

  function sort() {
    const direction = Number(order.value);
    const sorted = [...rows].sort((a, b) => direction * (a.confidence - b.confidence));
    body.append(...sorted.map((row) => row.element));
  }

  for (const control of [...menus, search]) control.addEventListener("input", filter);
  order?.addEventListener("input", sort);
  filter();
}
