hostname: oak.test
lisen: []
# => 2: error: unknown key "lisen"; did you mean "listen"?
