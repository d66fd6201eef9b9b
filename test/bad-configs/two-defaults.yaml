channels:
  a: { program: smtp }
  b: { program: smtp }
# => 3: error: mail that no channel lists already goes to "a" (mmdf.yaml:2); give one of the two a list of domains
