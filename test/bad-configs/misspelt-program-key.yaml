channels:
  out:
    progam: smtp
# => 3: error: unknown key "progam"; did you mean "program"?
