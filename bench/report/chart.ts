/**
 * A bar chart of mmdf's speed as a multiple of Postfix's, with a line across each bar from the slowest round to the
 * fastest. Its colours suit light and dark pages alike.
 */

import {
  formatRange,
  formatRatio,
  isRate,
  type Measurement,
  POSTFIX,
  ratioOf,
  roundRatiosOf,
} from "./measurement.ts";

const TEXT_COLOUR = "#777f88";
const RANGE_COLOUR = "#57606a";
const FASTER_COLOUR = "#2f81f7";
const SLOWER_COLOUR = "#d1711f";

// These sizes are in pixels.
const WIDTH = 860;
const LEFT_MARGIN = 330;
const MAX_BAR_WIDTH = 370;
const TOP_MARGIN = 30;
const ROW_HEIGHT = 26;

const escapeXml = (text: string): string => text.replace(/[&<>]/g, (mark) => `&#${mark.charCodeAt(0)};`);

function textElement(x: number, y: number, anchor: string, content: string): string {
  return `<text x="${x}" y="${y}" text-anchor="${anchor}">${escapeXml(content)}</text>`;
}

interface Bar {
  label: string;
  speed: number;
  roundSpeeds: number[];
}

function barOf(figure: Measurement): Bar {
  const toSpeed = (ratio: number): number => (isRate(figure) ? ratio : 1 / ratio);
  const roundSpeeds = roundRatiosOf(figure).map(toSpeed);
  return {
    label: figure.label,
    speed: toSpeed(ratioOf(figure)),
    roundSpeeds: roundSpeeds.every(Number.isFinite) ? roundSpeeds : [],
  };
}

const topSpeedOf = ({ speed, roundSpeeds }: Bar): number => Math.max(1, speed, ...roundSpeeds);

function renderBar(bar: Bar, y: number, xOf: (speed: number) => number): string[] {
  const { label, speed, roundSpeeds } = bar;
  const range = formatRange(roundSpeeds, formatRatio);
  const caption = range ? `${formatRatio(speed)} (${range})` : formatRatio(speed);
  const elements = [
    textElement(LEFT_MARGIN - 10, y + 14, "end", label),
    `<rect x="${LEFT_MARGIN}" y="${y}" width="${xOf(speed) - LEFT_MARGIN}" height="18" fill="${speed < 1 ? SLOWER_COLOUR : FASTER_COLOUR}"/>`,
    textElement(xOf(topSpeedOf(bar)) + 6, y + 14, "start", caption),
  ];
  if (range) {
    const left = xOf(Math.min(...roundSpeeds));
    const right = xOf(Math.max(...roundSpeeds));
    const path = `M${left} ${y + 4}v10M${left} ${y + 9}H${right}M${right} ${y + 4}v10`;
    elements.push(`<path d="${path}" stroke="${RANGE_COLOUR}" stroke-width="2"/>`);
  }
  return elements;
}

export function renderChart(figures: Measurement[]): string {
  const bars = figures
    .filter((figure) => figure.beside?.name === POSTFIX && (isRate(figure) || figure.unit === "ms"))
    .map(barOf)
    .filter(({ speed }) => Number.isFinite(speed));
  const fastest = Math.max(1, ...bars.map(topSpeedOf));
  const xOf = (speed: number): number => LEFT_MARGIN + Math.round((speed / fastest) * MAX_BAR_WIDTH);
  const postfixX = xOf(1);
  const height = TOP_MARGIN + bars.length * ROW_HEIGHT;
  const rows = bars.flatMap((bar, index) => renderBar(bar, TOP_MARGIN + index * ROW_HEIGHT, xOf));
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}"`,
    `  role="img" font-family="sans-serif" font-size="13" fill="${TEXT_COLOUR}">`,
    "<title>mmdf's speed as a multiple of Postfix's</title>",
    ...rows,
    textElement(postfixX, TOP_MARGIN - 14, "middle", "Postfix = 1; longer is faster"),
    `<path d="M${postfixX} ${TOP_MARGIN - 8}V${height}" stroke="${TEXT_COLOUR}" stroke-dasharray="4 3"/>`,
    "</svg>\n",
  ].join("\n");
}
