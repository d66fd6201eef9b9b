listen:
  - { address: "127.0.0.1:25", starttls: true }
# => 2: error: STARTTLS needs a key and certificate under "tls"
