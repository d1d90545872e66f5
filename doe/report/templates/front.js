(() => {
  const chart = document.querySelector('[role="radiogroup"]');
  const choices = [...chart.querySelectorAll(".choice")];
  const details = JSON.parse(document.querySelector("#front > script").textContent);

  function element(name, properties, ...children) {
    const made = Object.assign(document.createElement(name), properties);
    made.append(...children);
    return made;
  }

  function forTheField({ promise, table: [header, rows], files, command }) {
    const line = (kind, cells) => element("tr", {}, ...cells.map((cell) => element(kind, {}, cell)));
    const links = Object.entries(files).map(([download, text]) => {
      const href = `data:application/octet-stream,${encodeURIComponent(text)}`;
      return element("a", { download, href }, `Save ${download}`);
    });
    const whole = "For its whole plan, with field sheets, run this where you ran the study:";
    return [
      element("p", {}, promise),
      element("p", { className: "on-screen" }, ...links),
      ...(command ? [element("p", {}, whole, element("code", {}, command))] : []),
      element("div", { className: "table" }, element("table", {}, line("th", header), ...rows.map((row) => line("td", row)))),
    ];
  }

  function choose(chosen) {
    choices.forEach((choice, i) => {
      choice.setAttribute("aria-checked", i === chosen);
      choice.setAttribute("tabindex", i === chosen ? 0 : -1);
      document.getElementById(`design-${i}`).setAttribute("display", i === chosen ? "inline" : "none");
    });
    document.getElementById("chosen").textContent = choices[chosen].querySelector("title").textContent;
    document.getElementById("taken").replaceChildren(...(details[chosen] ? forTheField(details[chosen]) : []));
    choices[chosen].focus({ preventScroll: true });
  }

  // Points can be small and close together, so a click takes the nearest one.
  chart.addEventListener("click", (event) => {
    const hit = choices.indexOf(event.target.closest(".choice"));
    if (hit >= 0 && event.detail === 0) return choose(hit); // From a screen reader: no position.
    const distances = choices.map((choice) => {
      const box = choice.querySelector("circle").getBoundingClientRect();
      return Math.hypot(box.x + box.width / 2 - event.clientX, box.y + box.height / 2 - event.clientY);
    });
    const nearest = Math.min(...distances);
    if (nearest < 40) choose(hit >= 0 && distances[hit] < nearest + 1 ? hit : distances.indexOf(nearest));
  });

  chart.addEventListener("keydown", (event) => {
    const now = choices.indexOf(event.target);
    const last = choices.length - 1;
    const next = {
      ArrowRight: now + 1, ArrowDown: now + 1, ArrowLeft: now - 1, ArrowUp: now - 1,
      Home: 0, End: last, Enter: now, " ": now,
    }[event.key];
    if (now < 0 || next === undefined || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    choose(Math.max(0, Math.min(last, next)));
  });
})();
