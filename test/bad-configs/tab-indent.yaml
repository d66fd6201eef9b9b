retry:
	first: 1m
# => 2: error: not valid YAML: Tabs are not allowed as indentation
