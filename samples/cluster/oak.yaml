# One of two nodes. Their files differ only in `state`, `listen` and `queue.node`, and only because they share a machine.
hostname: mail.example.org
accounts: [ann, bob, postmaster]
state: oak
listen: 127.0.0.1:2527

queue:
  url: postgres://mmdf@127.0.0.1:5544/postgres
  passwordFile: password
  node: oak
  pin: { local: oak } # oak has the mailboxes; any node sends the rest
