# yaml-language-server: $schema={SCHEMA}
#
# A personal mmdf: it runs under your own account and changes nothing system-wide.
# After an edit, "mmdf check" finds mistakes and SIGHUP makes the daemon reload.

# The name that this host gives to others. Default: the system's.
# hostname: laptop.example.org

# The queue and the mailboxes live here.
state: {STATE}

# Who has a mailbox. The first also gets mail for postmaster.
accounts: [{LOGIN}]

# Other names, one a line, as in "root: ann, bob@example.net". Edits take effect at once.
# aliases: ./aliases

# Where to accept SMTP, and which clients may send to other hosts.
listen: ["127.0.0.1:{PORT}"]
networks: [127.0.0.0/8]

# The web console. "mmdf console" prints a link that opens it.
console: "127.0.0.1:{CONSOLE_PORT}"

# Where Prometheus finds /metrics, and a monitor /healthz.
# metrics: "127.0.0.1:9025"

channels:
  local:
    program: local
    format: maildir # or mbox, or mmdf
    # path: /somewhere/else/{user}
  smtp:
    program: smtp
    # Most home networks block port 25, so name a host that will pass your mail on.
    # relay: smtp.example.org:25

# retry: { first: 1m, max: 1h, warn: 4h, fail: 5d }
# limits: { messageSize: 25MB }
# log: { level: info }
