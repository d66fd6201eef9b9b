aliases: no-such-file
tls: { key: no.key, certificate: no.pem }
# => 1: error: cannot read no-such-file: no such file or directory
# => 2: error: tls: no.key: no such file or directory
