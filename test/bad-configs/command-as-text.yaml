channels:
  fax: { program: pipe, domains: fax.test, command: "sendfax {recipient}" }
# => 2: error: channels.fax.command: expected a list such as [/usr/bin/program, "{recipient}"]; no shell is used
