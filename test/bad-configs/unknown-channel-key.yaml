channels:
  out:
    program: smtp
    realy: hub.test
# => 4: error: unknown key "realy"; did you mean "relay"?
