channels:
  local: { program: local, path: "mail/{login}" }
# => 2: error: channels.local.path: {login} is not one of {user}, {home}
