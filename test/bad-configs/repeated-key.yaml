state: a
state: b
# => 2: error: not valid YAML: a key is given twice: state: b
