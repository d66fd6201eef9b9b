state: a
state: b
# => 2: error: not valid YAML: Map keys must be unique
