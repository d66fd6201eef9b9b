import { join } from "node:path";
import { expect, test } from "vitest";
import { certificate } from "../support/certificate.ts";
import { freePort, startDovecot } from "../support/daemons.ts";
import { importFiles } from "../support/import.ts";
import { needs, PATH } from "../support/needs.ts";
import { run, Site } from "../support/site.ts";

const BASE = "compatibility_level = 3.6\nmyhostname = oak.test\nalias_maps =\ninet_protocols = ipv4\n";
const TLS = "smtpd_tls_key_file = /etc/postfix/key.pem\nsmtpd_tls_cert_file = /etc/postfix/cert.pem\n";
const { key, cert } = certificate("oak.test");

const importPostfix = (mainCf, masterCf = "smtp inet n - n - - smtpd", files = {}) =>
  importFiles("postfix", {
    "main.cf": `${BASE}${mainCf}\n`,
    "master.cf": `${masterCf}\n`,
    "key.pem": key,
    "cert.pem": cert,
    ...files,
  });

test("each service of master.cf becomes a listener with its own options", async () => {
  const { settings, marks, accept, mmdf } = await importPostfix(
    `${TLS}inet_interfaces = 192.0.2.1, [2001:db8::1]
smtpd_tls_security_level = \${level?{$level}:{may}}
smtpd_sasl_type = dovecot
smtpd_sasl_path = private/auth
always_bcc = ann@oak.test`,
    `smtp inet n - n - 1 postscreen -o postscreen_upstream_proxy_protocol=haproxy
smtpd pass - - n - - smtpd -o { smtpd_discard_ehlo_keywords = silent-discard, dsn }
submission inet n - n - - smtpd -v -o level=encrypt
  -osmtpd_sasl_auth_enable=yes
smtps inet n - n - - smtpd -o smtpd_tls_wrappermode=yes
localhost:10025 inet n - n - - smtpd -o smtpd_tls_security_level=none`,
  );
  expect(settings.listen).toMatchObject([
    { address: "192.0.2.1:25", proxies: ["0.0.0.0/0", "::/0"], disabledExtensions: ["DSN"] },
    { address: "192.0.2.1:587", tls: "required", login: "optional" },
    { address: "192.0.2.1:465", tls: "implicit", login: "off" },
    { address: "127.0.0.1:10025", starttls: false, login: "off" },
  ]);
  expect(settings).toMatchObject({
    logins: { dovecot: "/var/spool/postfix/private/auth" },
    archive: "ann@oak.test",
  });
  expect(marks).toEqual([]);
  accept();
  expect((await mmdf("check")).stdout).toContain(": 0 errors");
});

test("an imported submission service relays for a user of the real Dovecot, and for nobody else", async (context) => {
  needs(context, "swaks");
  const dovecot = await startDovecot(context, ["ann"]);
  const [site, port] = [await Site.create(), await freePort()];
  const { settings } = await importPostfix(
    `${TLS}relayhost = [127.0.0.1]:${site.peer.port}\nsmtpd_sasl_type = dovecot\nsmtpd_sasl_path = ${dovecot.authSocket}`,
    `127.0.0.1:${port} inet n - n - - smtpd -o smtpd_tls_security_level=encrypt -o smtpd_sasl_auth_enable=yes
  -o smtpd_client_restrictions=permit_sasl_authenticated,reject
smtp unix - - n - - smtp`,
  );
  site.configure({ ...settings, user: undefined });
  await site.start();
  const swaks = ["swaks", "-s", `127.0.0.1:${port}`, "-tls", "-f", "ann@oak.test", "-t", "jo@far.test"];
  const send = async (...args) => (await run([...swaks, ...args], { env: { PATH } })).stdout;
  expect(await send()).toMatch(/<~\* 5\d\d /);
  expect(await send("-au", "ann", "-ap", "ann-password")).not.toContain("<~*");
  await expect.poll(() => site.peer.received.length).toBe(1);
});

test("key files that no listener uses are left out, without a mark", async () => {
  const { settings, marks } = await importPostfix(
    `${TLS}smtpd_tls_chain_files = /etc/postfix/key.pem\nsmtpd_tls_security_level = none`,
  );
  expect([settings.tls, marks]).toEqual([undefined, []]);
});

test("chain files, a second algorithm and an SNI map all give key pairs", async () => {
  const [elm, ash] = [certificate("elm.test"), certificate("ash.test")];
  const files = {
    "elm.pem": elm.key + elm.cert,
    "a.pem": ash.key,
    "b.pem": ash.cert,
    sni: "ash.test /etc/postfix/a.pem, /etc/postfix/b.pem\nwww.ash.test /etc/postfix/a.pem /etc/postfix/b.pem\n",
  };
  for (const lines of [
    "smtpd_tls_chain_files = /etc/postfix/key.pem /etc/postfix/cert.pem /etc/postfix/elm.pem",
    `${TLS}smtpd_tls_eccert_file = /etc/postfix/elm.pem`,
  ]) {
    const mainCf = `${lines}\nsmtpd_use_tls = yes\ntls_server_sni_maps = hash:/etc/postfix/sni`;
    const { settings, folder, mmdf } = await importPostfix(mainCf, undefined, files);
    const pair = (keyFile, certificateFile) => ({
      key: join(folder, keyFile),
      certificate: join(folder, certificateFile),
    });
    expect(settings.tls).toEqual({
      ...pair("key.pem", "cert.pem"),
      others: [pair("elm.pem", "elm.pem"), pair("a.pem", "b.pem")],
    });
    expect((await mmdf("check")).stdout).toContain(": 0 errors");
  }
});

test("each listener keeps its own milters, in their order", async () => {
  const { settings } = await importPostfix(
    `milter_default_action = accept
smtpd_milters = inet:127.0.0.1:1, { unix:/dkim/socket, default_action = quarantine, content_timeout=10m }
non_smtpd_milters = inet:127.0.0.1:2`,
    `smtp inet n - y - - smtpd
2525 inet n - n - - smtpd -o smtpd_milters=$non_smtpd_milters
10025 inet n - n - - smtpd -o receive_override_options=no_milters`,
  );
  expect(settings.milters).toEqual([
    { address: "127.0.0.1:1", whenDown: "accept", listeners: ["0.0.0.0:25"] },
    {
      address: "/var/spool/postfix/dkim/socket",
      whenDown: "hold",
      timeout: "600s",
      listeners: ["0.0.0.0:25"],
    },
    {
      address: "127.0.0.1:2",
      whenDown: "accept",
      sources: ["local", "relayed"],
      listeners: ["0.0.0.0:2525"],
    },
  ]);
});

test("limits come from the exposed listeners, and rates are converted to minutes", async () => {
  const { settings } = await importPostfix(
    `smtpd_client_connection_count_limit = 10
smtpd_client_message_rate_limit = 600
anvil_rate_time_unit = 1h
smtpd_hard_error_limit = \${stress?{1}:{7}}
smtpd_timeout = 90`,
    `smtp inet n - n - - smtpd
submission inet n - n - - smtpd -o message_size_limit=50000000
127.0.0.1:10025 inet n - n - - smtpd -o smtpd_client_connection_count_limit=0`,
  );
  expect(settings.limits).toEqual({
    messageSize: 50_000_000,
    clientConnections: 10,
    clientMessageRate: 10,
    errors: 7,
    idle: "90s",
  });
});

test("what puts mail at risk comes first, and fails check but not the daemon", async () => {
  const { text, stderr, marks, mmdf, accept, settings } = await importPostfix(
    "smtpd_proxy_filter = 127.0.0.1:10024\nbiff = no\nnew_in_postfix_9 = yes\nalways_bcc = |command",
    "127.0.0.1:628 inet n - n - - qmqpd",
  );
  expect(marks).toEqual([
    expect.stringMatching(/^loses mail: main.cf:8: always_bcc/),
    expect.stringMatching(/^rejects mail: master.cf:1: service 127.0.0.1:628/),
    expect.stringMatching(/^accepts unwanted mail: main.cf:5: smtpd_proxy_filter/),
  ]);
  expect(stderr).toMatch(/^loses mail: .*\nrejects mail: .*\naccepts unwanted mail: /);
  expect(text).toMatch(/Not carried over:\n(#.*\n)*#.*main.cf:7: new_in_postfix_9/);
  expect(text).toMatch(/Tuning.*\n#.* biff/);
  expect(await mmdf("check")).toMatchObject({ status: 78, stdout: expect.stringContaining(": 3 errors") });
  accept();
  expect((await mmdf("check")).status).toBe(0);

  const site = await Site.create({ limits: settings.limits });
  site.write({ "mmdf.yaml": `${text.slice(0, text.indexOf("user:"))}${site.read("mmdf.yaml")}` });
  await site.start();
});

test("comparisons and defaults that depend on compatibility_level are expanded as postconf expands them", async (context) => {
  needs(context, "postconf", "postfix");
  const labels = [
    "${{$compatibility_level} <level {3.10} ? {a} : {b}}",
    "${{$compatibility_level} < {3.10} ? {a} : {b}}",
    "${{10} > {9} ? {a} : {b}}",
    "${{x} != {x} : {c}}d",
    "${{$myhostname} == {oak.test}?e}",
    "${{2} >=level {2.0.0} ? {${undefined:f}} : {g}}",
    "$append_dot_mydomain",
    "$mynetworks_style",
    "x$relay_domains",
  ];
  for (const level of ["0", "3.6"]) {
    const { settings, folder } = await importPostfix(
      `compatibility_level = ${level}\nmydestination = m\nmyorigin = ${labels.join(".")}`,
    );
    const { stdout } = await run(["postconf", "-c", folder, "-xh", "myorigin"], { env: { PATH } });
    expect(settings.origin).toBe(stdout.trim());
  }
});

test("a listener that must not apply the aliases is marked", async () => {
  const { marks } = await importPostfix(
    "virtual_alias_maps = inline:{sales@oak.test=ann@oak.test}",
    "smtp inet n - n - - smtpd\n2525 inet n - n - - smtpd -o receive_override_options=no_address_mappings",
  );
  expect(marks).toEqual([expect.stringMatching(/^misroutes mail: master.cf:2: .*receive_override_options/)]);
});

test.for([
  ["smtpd_command_filter = pcre:/etc/postfix/empty", 0],
  ["smtpd_command_filter = pcre:/etc/postfix/filled", 1],
  ["smtpd_sasl_auth_enable = yes", 1],
] as const)("a lost parameter is marked only if mail depends on it: %j", async ([lines, count]) => {
  const files = { empty: "# Add your rules here.\n", filled: "/^HELO$/ HELO unknown\n" };
  const masterCf = "smtp inet n - n - - smtpd\nsmtp unix - - n - - smtp";
  expect((await importPostfix(lines, masterCf, files)).marks).toHaveLength(count);
});
