// Packets as a reader writes and reads them, from the formats' descriptions and not from our code.

import { unzipSync, zipSync } from "fflate";

export const bytes = (text) => Buffer.from(text, "latin1");

export const zip = (members, options = {}) =>
  Buffer.from(
    zipSync(Object.fromEntries(Object.entries(members).map(([name, text]) => [name, bytes(text)])), options),
  );

export const unzip = (archive) =>
  Object.fromEntries(
    Object.entries(unzipSync(bytes(archive))).map(([name, data]) => [
      name,
      Buffer.from(data).toString("latin1"),
    ]),
  );

export function counted(message, length = message.length) {
  const count = Buffer.alloc(4);
  count.writeUInt32BE(length);
  return count.toString("latin1") + message;
}

export const soupReplies = (...messages) => ({
  REPLIES: "R1\tmail\tbn\n",
  "R1.MSG": messages.map((message) => counted(message)).join(""),
});

export function soupMessages(archive) {
  const messages: string[] = [];
  for (let rest = unzip(archive)["0000001.MSG"]; rest !== "";) {
    const end = 4 + bytes(rest.slice(0, 4)).readUInt32BE();
    messages.push(rest.slice(4, end));
    rest = rest.slice(end);
  }
  return messages;
}

export function qwkReply(given: Record<string, string | number> = {}) {
  const { to = "jo@elm.test", subject = "hello", text = "hello\n", reference = "", conference = 1 } = given;
  const size = Math.ceil(String(text).length / 128) || 1;
  const { blocks = size + 1, life = "\xe1", time = "10:00" } = given;
  const fixed = (value, width) => String(value).slice(0, width).padEnd(width);
  return (
    `*${fixed(` ${conference}`, 7)}12-24-26${time}${fixed(to, 25)}${fixed("THE BOSS", 25)}${fixed(subject, 25)}` +
    `${fixed("", 12)}${fixed(reference, 8)}${fixed(blocks, 6)}${life}\x01\0   ` +
    fixed(String(text).replaceAll("\n", "\xe3"), size * 128)
  );
}

export const qwkReplies = (...replies) => ({ "OAK.MSG": "OAK".padEnd(128) + replies.join("") });

export function qwkMessages(data) {
  const messages: Record<string, string>[] = [];
  for (let at = 128; at < data.length;) {
    const cell = (offset, size) => data.slice(at + offset, at + offset + size).replace(/ +$/, "");
    const size = Number(cell(116, 6)) * 128;
    const text = cell(128, size - 128).replaceAll("\xe3", "\n");
    const [number, date, to, from, subject] = [
      cell(1, 7),
      cell(8, 13),
      cell(21, 25),
      cell(46, 25),
      cell(71, 25),
    ];
    messages.push({ block: String(at / 128 + 1), number, date, to, from, subject, tail: cell(122, 6), text });
    at += size;
  }
  return messages;
}
