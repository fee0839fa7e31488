// Everything that is drawn on a canvas. Nothing here knows where the numbers come from.

const WELL = "#0f141c";
const GRID = "#222b3a";
const FAINT = "#8e9bb0";
const LEFT_MARGIN = 52;
const WATERFALL_COLOURS = [[15, 20, 28], [30, 50, 110], [30, 130, 170], [110, 215, 170], [250, 240, 150]];

// 2500000 is "2.5M", or with a unit "2.5 MHz".
export function withPrefix(value, digits = 3, unit = "") {
  const [scale, prefix] = [[1e9, "G"], [1e6, "M"], [1e3, "k"]].find(([size]) => Math.abs(value) >= size) ?? [1, ""];
  return `${Number((value / scale).toPrecision(digits))}${unit && " "}${prefix}${unit}`;
}

const inDb = (value) => `${value} dB`;

function extent(values) {
  return values.reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);
}

// Round values between low and high, at most `most` of them.
function ticks([low, high], most) {
  const decade = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = decade * [1, 2, 5, 10].find((factor) => (high - low) / (decade * factor) <= most);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
}

// A cleared canvas at the screen's resolution, measured in CSS pixels.
function blank(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "10px system-ui, sans-serif";
  return { pen, width, height };
}

// Draws a grid with labels, clips to it, and returns the pen with the two scales.
function axes(canvas, xRange, yRange, { xLabel = withPrefix, yLabel = (value) => withPrefix(value, 5) } = {}) {
  const { pen, width, height } = blank(canvas);
  const bottom = height - 16;
  const x = (value) => LEFT_MARGIN + ((value - xRange[0]) / (xRange[1] - xRange[0])) * (width - LEFT_MARGIN);
  const y = (value) => bottom * (1 - (value - yRange[0]) / (yRange[1] - yRange[0]));
  const rule = (left, top, across, down) => {
    pen.fillStyle = GRID;
    pen.fillRect(Math.round(left), Math.round(top), across, down);
    pen.fillStyle = FAINT;
  };
  pen.fillStyle = WELL;
  pen.fillRect(LEFT_MARGIN, 0, width, bottom);
  pen.textAlign = "center";
  for (const value of ticks(xRange, Math.max(width / 70, 2))) {
    rule(x(value), 0, 1, bottom);
    pen.fillText(xLabel(value), Math.min(x(value), width - 18), height - 4);
  }
  pen.textAlign = "right";
  for (const value of ticks(yRange, bottom / 16)) {
    rule(LEFT_MARGIN, y(value), width, 1);
    pen.fillText(yLabel(value), LEFT_MARGIN - 5, Math.max(y(value) + 3, 8));
  }
  pen.rect(LEFT_MARGIN, 0, width, bottom);
  pen.clip();
  return { pen, x, y, bottom };
}

function curve({ pen, x, y, bottom }, points, colour) {
  if (points.length === 0) return;
  pen.beginPath();
  points.forEach(([across, up]) => pen.lineTo(x(across), y(up)));
  [pen.strokeStyle, pen.lineWidth, pen.lineJoin] = [colour, 1.3, "round"];
  pen.stroke();
  pen.lineTo(x(points.at(-1)[0]), bottom);
  pen.lineTo(x(points[0][0]), bottom);
  pen.fillStyle = `${colour}22`;
  pen.fill();
}

// `band` is where the receiver listens, and `tones` are those that it removes.
export function drawSpectrum(canvas, levels, sampleRate, rangeDb, band, tones) {
  const plot = axes(canvas, [-sampleRate / 2, sampleRate / 2], rangeDb, { xLabel: (hz) => withPrefix(hz, 4, "Hz"), yLabel: inDb });
  plot.pen.fillStyle = "#ffffff0a";
  plot.pen.fillRect(plot.x(band[0]), 0, plot.x(band[1]) - plot.x(band[0]), plot.bottom);
  curve(plot, levels.map((db, bin) => [(bin / levels.length - 0.5) * sampleRate, db]), "#5cc8ff");
  plot.pen.fillStyle = "#ff8078";
  plot.pen.textAlign = "center";
  tones.forEach((hz) => plot.pen.fillText("▼", plot.x(hz), 9));
}

// `rows` has the oldest first, and the newest is drawn on top.
export function drawWaterfall(canvas, rows, height, [lowDb, highDb]) {
  [canvas.width, canvas.height] = [rows[0].length, height];
  const image = new ImageData(canvas.width, height);
  const last = WATERFALL_COLOURS.length - 1;
  rows.toReversed().forEach((row, age) =>
    row.forEach((db, bin) => {
      const level = Math.min(Math.max((db - lowDb) / (highDb - lowDb), 0), 0.999) * last;
      const [from, to] = [WATERFALL_COLOURS[Math.floor(level)], WATERFALL_COLOURS[Math.floor(level) + 1]];
      const at = 4 * (age * row.length + bin);
      for (let part = 0; part < 3; part++) image.data[at + part] = from[part] + (to[part] - from[part]) * (level % 1);
      image.data[at + 3] = 255;
    }),
  );
  canvas.getContext("2d").putImageData(image, 0, 0);
}

// The waterfall's key, for the margin beside it.
export function drawColourScale(canvas, [lowDb, highDb]) {
  const { pen, width, height } = blank(canvas);
  const gradient = pen.createLinearGradient(0, height, 0, 0);
  WATERFALL_COLOURS.forEach((colour, at) => gradient.addColorStop(at / (WATERFALL_COLOURS.length - 1), `rgb(${colour})`));
  pen.fillStyle = gradient;
  pen.fillRect(width - 9, 0, 6, height);
  pen.fillStyle = FAINT;
  pen.textAlign = "right";
  pen.fillText(inDb(highDb), width - 11, 10);
  pen.fillText(inDb(lowDb), width - 11, height - 2);
}

// `parts` holds I and Q in turn, of symbols with unit mean energy.
export function drawConstellation(canvas, parts, colour) {
  const { pen, width } = blank(canvas);
  const [middle, scale] = [width / 2, width / 3.4];
  pen.fillStyle = WELL;
  pen.fillRect(0, 0, width, width);
  pen.fillStyle = GRID;
  pen.fillRect(middle, 0, 1, width);
  pen.fillRect(0, middle, width, 1);
  pen.fillStyle = `${colour}90`;
  for (let at = 0; at < parts.length; at += 2) {
    pen.fillRect(middle + scale * parts[at] - 1, middle - scale * parts[at + 1] - 1, 2, 2);
  }
}

export function drawResponse(canvas, points, linkRate, colour) {
  const plot = axes(canvas, [-linkRate / 2, linkRate / 2], [-24, 10], { yLabel: inDb });
  curve(plot, points, colour);
  plot.pen.textAlign = "center";
  if (points.length === 0) plot.pen.fillText("no estimate", plot.x(0), plot.bottom / 2);
}

// `points` are [seconds before now, estimate, truth or null].
export function drawTrack(canvas, points, spanSeconds, leastSpanHz, colour) {
  const values = points.flatMap(([, found, truth]) => [found, truth ?? found]);
  const [low, high] = values.length > 0 ? extent(values) : [0, 0];
  const margin = Math.max(0.15 * (high - low), (leastSpanHz - (high - low)) / 2);
  const { pen, x, y } = axes(canvas, [-spanSeconds, 0], [low - margin, high + margin], { xLabel: (value) => `${value} s` });
  pen.fillStyle = `${colour}b0`;
  points.forEach(([seconds, found]) => pen.fillRect(x(seconds) - 1.5, y(found) - 1.5, 3, 3));
  pen.fillStyle = "#ffffff";
  points.forEach(([seconds, , truth]) => truth !== null && pen.fillRect(x(seconds) - 1, y(truth) - 0.5, 2, 1));
}
