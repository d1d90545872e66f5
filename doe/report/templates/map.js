(() => {
  const MOST_ZOOM = 32;
  const MOST_NAMES = 80;
  const REACH = 24; // Pixels on the screen, about a fingertip.
  const figure = document.getElementById("map");
  const canvas = figure.querySelector(":scope > svg");
  const view = canvas.querySelector(".view");
  const pointed = figure.querySelector(".pointed");
  const scale = canvas.querySelector(".scale");
  const spots = JSON.parse(figure.dataset.spots);
  const [left, top, width, height] = view.getAttribute("viewBox").split(" ").map(Number);
  const [, barLength, barUnit] = scale.textContent.match(/^(\S+) (.*)/);
  const all = (selector) => figure.querySelectorAll(selector);
  const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
  const pointers = new Map();
  let [zoom, x, y] = [1, left, top];
  let nearest = null;

  function drawNames() {
    const isShown = ([a, b]) => a > x && a < x + width / zoom && b > y && b < y + height / zoom;
    const chosen = zoom > 1 ? spots.filter((spot) => spot[4] && isShown(spot)) : [];
    const named = new Set([...(chosen.length > MOST_NAMES ? [] : chosen), nearest ?? []]);
    const marks = [...named].filter((spot) => spot.length).map((spot) => {
      const isRinged = spot === nearest;
      const mark = document.createElementNS(canvas.namespaceURI, "g");
      mark.setAttribute("transform", `translate(${spot[0]} ${spot[1]}) scale(${1 / zoom})`);
      mark.innerHTML = `${isRinged ? '<circle r="9"/>' : ""}<text x="8" y="-8"></text>`;
      const isLabelled = zoom === 1 && spot[4] && figure.querySelector(".unzoomed");
      mark.lastChild.textContent = isLabelled ? "" : spot[2];
      return mark;
    });
    view.querySelector(".names").replaceChildren(...marks);
  }

  function show() {
    x = clamp(x, left, left + width - width / zoom);
    y = clamp(y, top, top + height - height / zoom);
    view.setAttribute("viewBox", `${x} ${y} ${width / zoom} ${height / zoom}`);
    figure.classList.toggle("zoomed", zoom > 1);
    for (const mark of all(".fixed")) {
      const [a, b] = [mark.dataset.x, mark.dataset.y];
      mark.setAttribute("transform", `translate(${a} ${b}) scale(${1 / zoom}) translate(${-a} ${-b})`);
    }
    const length = Number((barLength.replaceAll(",", "") / zoom).toPrecision(3));
    scale.textContent = `${length.toLocaleString("en")} ${barUnit}`;
    drawNames();
  }

  // How many of the canvas' pixels one pixel of the screen is.
  const perPixel = () => canvas.viewBox.baseVal.width / canvas.getBoundingClientRect().width;

  function onMap({ clientX, clientY }) {
    const at = new DOMPoint(clientX, clientY).matrixTransform(canvas.getScreenCTM().inverse());
    return [x + (at.x - left) / zoom, y + (at.y - top) / zoom];
  }

  function zoomBy(factor, [a, b] = [x + width / zoom / 2, y + height / zoom / 2]) {
    const next = clamp(zoom * factor, 1, MOST_ZOOM);
    x = a - ((a - x) * zoom) / next;
    y = b - ((b - y) * zoom) / next;
    zoom = next;
    show();
  }

  function panBy(across, down) {
    x -= (across * perPixel()) / zoom;
    y -= (down * perPixel()) / zoom;
    show();
  }

  function point(event) {
    const [a, b] = onMap(event);
    const hasCandidates = figure.querySelector('input[value="candidates"]')?.checked;
    let reach = (REACH * perPixel()) / zoom;
    nearest = null;
    for (const spot of spots) {
      // A chosen site counts as nearer, so that a crowd of candidates does not hide it.
      const distance = Math.hypot(spot[0] - a, spot[1] - b) * (spot[4] ? 0.7 : 1);
      if (distance < reach && (spot[4] || hasCandidates)) [reach, nearest] = [distance, spot];
    }
    pointed.textContent = nearest ? `${nearest[2]} (${nearest[3]})` : "Point at a site to name it.";
    drawNames();
  }

  canvas.addEventListener("wheel", (event) => {
    if (zoom === 1 && event.deltaY > 0) return; // The reader is scrolling down the page.
    event.preventDefault();
    zoomBy(event.deltaY < 0 ? 1.25 : 0.8, onMap(event));
  }, { passive: false });
  canvas.addEventListener("dblclick", (event) => zoomBy(2, onMap(event)));
  canvas.addEventListener("pointerdown", (event) => {
    pointers.set(event.pointerId, event);
    canvas.setPointerCapture(event.pointerId);
    point(event);
  });
  canvas.addEventListener("pointermove", (event) => {
    const before = pointers.get(event.pointerId);
    if (!before) return point(event);
    const other = [...pointers.values()].find((each) => each !== before);
    const gap = (one) => Math.hypot(one.clientX - other.clientX, one.clientY - other.clientY);
    if (other) zoomBy(gap(event) / gap(before) || 1, onMap(other));
    else panBy(event.clientX - before.clientX, event.clientY - before.clientY);
    pointers.set(event.pointerId, event);
  });
  for (const end of ["pointerup", "pointercancel"]) {
    canvas.addEventListener(end, (event) => pointers.delete(event.pointerId));
  }
  canvas.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    if (!step || zoom === 1) return;
    event.preventDefault();
    panBy(2 * REACH * step[0], 2 * REACH * step[1]);
  });

  for (const button of all("button")) {
    button.addEventListener("click", () => zoomBy(Number(button.dataset.zoom)));
  }
  for (const box of all("input")) {
    box.addEventListener("change", () => {
      all(`[data-part="${box.value}"]`).forEach((part) => part.setAttribute("display", box.checked ? "inline" : "none"));
    });
  }
  figure.querySelector("select")?.addEventListener("change", ({ target }) => {
    for (const layer of all("[data-layer]")) {
      layer.hidden = layer.dataset.layer !== target.value;
      layer.setAttribute("display", layer.hidden ? "none" : "inline");
    }
  });
  canvas.setAttribute("tabindex", 0);
  figure.querySelector(".controls").hidden = false;
  pointed.textContent = "Point at a site to name it.";
})();
