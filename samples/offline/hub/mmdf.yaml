# The hub is always connected. It holds the ship's mail until the ship calls,
# and sends the ship's own mail on. In ~/.ssh/authorized_keys, the ship's key has:
#
#   command="mmdf --config /path/to/hub/mmdf.yaml slave -u ship",restrict ssh-ed25519 AAAA...
hostname: hub.example.org
state: ./state
accounts: [ann, postmaster]

channels:
  local: { program: local, format: maildir, path: "./mail/{user}" }
  smtp: { program: smtp }
  ship:
    program: pobox
    domains: [ship.example.org]
    inbound: true
    peerLogin: ship
    host: ship.example.org
    # A voyage is no reason to return mail.
    retry: { warn: 7d, fail: 30d }
