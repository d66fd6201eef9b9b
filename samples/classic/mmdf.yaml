# Runs the tailor file beside it as a personal instance.
tailor: ./mmdftailor
state: ./state
accounts: [ann, bob]
