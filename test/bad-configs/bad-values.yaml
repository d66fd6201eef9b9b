listen:
  - "127.0.0.1:25"
  - 2525
networks: [10.0.0.0/33]
retry:
  first: 60
# => 3: error: listen: expected an IP address and a port, such as "127.0.0.1:2525", or the path of a socket, not "2525"
# => 4: error: networks: expected a network such as 192.0.2.0/24, not "10.0.0.0/33"
# => 6: error: retry.first: expected a time such as 30s, 5m, 4h or 5d, not "60"
