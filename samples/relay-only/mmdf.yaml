# A server that keeps no mail: everything that its programs send goes to one relay.
hostname: web1.example.org
origin: example.org # "dev" means dev@example.org
domains: [] # nothing is delivered here, but aliases still apply
state: ./state
aliases: ./aliases

channels:
  smtp: { program: smtp, relay: smtp.example.org }
