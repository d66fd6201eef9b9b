hostname: "oak.test
state: here
# => 1: error: not valid YAML: Missing closing "quote
