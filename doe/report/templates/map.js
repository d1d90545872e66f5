(() => {
  const MOST_ZOOM = 32;
  const MOST_NAMES = 80;
  const FOUND_ZOOM = 3;
  const HINT = "Point at a site to name it. Pinch or Ctrl + scroll to zoom.";
  const REACH = 24; // Pixels on the screen, about a fingertip.
  const figure = document.getElementById("map");
  const canvas = figure.querySelector(":scope > svg");
  const view = canvas.querySelector(".view");
  const pointed = figure.querySelector(".pointed");
  const place = figure.querySelector(".place");
  const search = figure.querySelector('[type="search"]');
  const { bounds: [west, south, east, north], degrees } = JSON.parse(figure.dataset.frame);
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
    const lines = document.createElementNS(canvas.namespaceURI, "path");
    lines.setAttribute("d", (nearest?.[5] ?? []).map((line) => `M${line.join(" ")}`).join(""));
    view.querySelector(".names").replaceChildren(lines, ...marks);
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

  // To a transect or a plot, the distance is that to its nearest line.
  function distanceTo(spot, a, b) {
    let least = Math.hypot(spot[0] - a, spot[1] - b);
    for (const line of spot[5]) {
      for (let i = 1; i < line.length; i++) {
        const [[p, q], [r, s]] = [line[i - 1], line[i]];
        const along = clamp(((a - p) * (r - p) + (b - q) * (s - q)) / ((r - p) ** 2 + (s - q) ** 2) || 0, 0, 1);
        least = Math.min(least, Math.hypot(p + along * (r - p) - a, q + along * (s - q) - b));
      }
    }
    return least;
  }

  function coordinates(a, b) {
    const [across, down] = [(a - left) / width, (b - top) / height];
    if (Math.min(across, down) < 0 || Math.max(across, down) > 1) return "";
    // No more digits than one pixel can tell.
    const fixed = (value, span) => value.toFixed(clamp(Math.ceil(Math.log10((height * zoom) / span)), 0, 8));
    const own = `x ${fixed(west + across * (east - west), north - south)}, y ${fixed(north - down * (north - south), north - south)}`;
    if (!degrees) return own;
    const cells = degrees.length - 1;
    const [i, j] = [down, across].map((share) => Math.min(Math.floor(share * cells), cells - 1));
    const mix = (one, other, share) => one.map((value, k) => value + share * (other[k] - value));
    const inRow = (row) => mix(row[j], row[j + 1], across * cells - j);
    const [longitude, latitude] = mix(inRow(degrees[i]), inRow(degrees[i + 1]), down * cells - i);
    const span = Math.abs(degrees[0][0][1] - degrees[cells][0][1]);
    return `${fixed(latitude, span)}°, ${fixed(((longitude + 540) % 360) - 180, span)}° (${own})`;
  }

  function find() {
    const words = search.value.trim().toLowerCase();
    const matches = (test) => spots.find((spot) => test(spot[2].toLowerCase()));
    nearest = (words && (matches((id) => id === words) ?? matches((id) => id.includes(words)))) || null;
    pointed.textContent = nearest ? `${nearest[2]} (${nearest[3]})` : words ? "No site has that name." : HINT;
    if (nearest) {
      zoom = Math.max(zoom, FOUND_ZOOM);
      [x, y] = [nearest[0] - width / zoom / 2, nearest[1] - height / zoom / 2];
    }
    place.textContent = nearest ? coordinates(nearest[0], nearest[1]) : "";
    show();
  }

  function obeyControls() {
    for (const box of all('[type="checkbox"]')) {
      all(`[data-part="${box.value}"]`).forEach((part) => part.setAttribute("display", box.checked ? "inline" : "none"));
    }
    for (const layer of all("[data-layer]")) {
      layer.hidden = layer.dataset.layer !== (figure.querySelector("select")?.value ?? "0");
      layer.setAttribute("display", layer.hidden ? "none" : "inline");
    }
  }

  function point(event) {
    const [a, b] = onMap(event);
    place.textContent = coordinates(a, b);
    const hasCandidates = figure.querySelector('input[value="candidates"]')?.checked;
    let reach = (REACH * perPixel()) / zoom;
    nearest = null;
    for (const spot of spots) {
      // A chosen site counts as nearer, so that a crowd of candidates does not hide it.
      const distance = distanceTo(spot, a, b) * (spot[4] ? 0.7 : 1);
      if (distance < reach && (spot[4] || hasCandidates)) [reach, nearest] = [distance, spot];
    }
    pointed.textContent = nearest ? `${nearest[2]} (${nearest[3]})` : HINT;
    drawNames();
  }

  canvas.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return; // The wheel alone scrolls the page.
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
  search.addEventListener("input", find);
  figure.addEventListener("change", obeyControls);
  addEventListener("pageshow", obeyControls); // Going back, a browser may restore the controls.
  canvas.setAttribute("tabindex", 0);
  figure.querySelector(".controls").hidden = false;
  pointed.textContent = HINT;
})();
