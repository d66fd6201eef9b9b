// A name server on loopback. `zone` maps a name to "SERVFAIL", or to records such as "MX 10 mx.test".

import { createSocket } from "node:dgram";
import { once } from "node:events";
import packet from "dns-packet";
import { onTestFinished } from "vitest";

function answer(zone, name, type) {
  const records = zone[name.toLowerCase()];
  if (!Array.isArray(records)) return { code: records ? 2 : 3, answers: [] };
  const parsed = records.map((record) => {
    const [kind, first, exchange] = record.split(" ");
    return {
      name,
      type: kind,
      ttl: 0,
      data: kind === "MX" ? { preference: Number(first), exchange } : first,
    };
  });
  const alias = parsed.find((record) => record.type === "CNAME");
  if (!alias || type === "CNAME") {
    return { code: 0, answers: parsed.filter((record) => record.type === type) };
  }
  const onward = answer(zone, alias.data, type);
  return { code: onward.code, answers: [alias, ...onward.answers] };
}

export async function startDns() {
  const socket = createSocket("udp4");
  const dns = { zone: {} as Record<string, string | string[]>, address: "" };
  socket.on("message", (message, { port, address }) => {
    const { id, questions } = packet.decode(message);
    const { code, answers } = answer(dns.zone, questions[0].name, questions[0].type);
    const flags = packet.RECURSION_DESIRED | packet.RECURSION_AVAILABLE | code;
    socket.send(packet.encode({ type: "response", id, flags, questions, answers }), port, address);
  });
  await once(socket.bind(0, "127.0.0.1"), "listening");
  onTestFinished(() => void socket.close());
  dns.address = `127.0.0.1:${socket.address().port}`;
  return dns;
}
