# yaml-language-server: $schema={SCHEMA}
#
# A personal mmdf: it runs under your own account and changes nothing system-wide.
# After an edit, "mmdf check" finds mistakes, and "mmdf reload" applies the changes.

# The name that this host uses in SMTP greetings and bounces. Default: the system's host name.
# hostname: laptop.example.org

# The directory that holds the queue and the mailboxes.
state: {STATE}

# Who has a mailbox. The first user also gets mail for postmaster.
accounts: [{LOGIN}]

# An alias file like /etc/aliases, with lines such as "root: ann, bob@example.net". Edits take effect at once.
# aliases: ./aliases

# Where to accept SMTP, and which clients may relay.
listen: ["127.0.0.1:{PORT}"]
networks: [127.0.0.0/8]

# The web console. "mmdf console" prints a link that opens it.
console: "127.0.0.1:{CONSOLE_PORT}"

# Where to serve /metrics for Prometheus, and /healthz for health checks.
# metrics: "127.0.0.1:9025"

channels:
  local:
    program: local
    format: maildir # or mbox, or mmdf
    # path: /somewhere/else/{user}
  smtp:
    program: smtp
    # Most home networks block port 25, so name a smart host that will relay your mail.
    # relay: smtp.example.org:25

# retry: { first: 1m, max: 1h, warn: 4h, fail: 5d }
# limits: { messageSize: 25MB }
# log: { level: info }
