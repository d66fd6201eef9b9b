# A laptop: mail from cron and scripts lands in one Maildir, and the rest waits
# until the relay can be reached.
hostname: laptop.example.org
state: ./state
accounts: [ann]
aliases: ./aliases

channels:
  local: { program: local, format: maildir, path: "./mail/{user}" }
  smtp: { program: smtp, relay: smtp.example.org }

# It is often off the network: try often, and do not warn about a weekend away.
retry: { first: 1m, max: 10m, warn: 3d, fail: 14d }
