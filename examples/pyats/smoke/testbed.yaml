devices:
  edge:
    os: iosxe
    type: router
    connections:
      a: {protocol: telnet, ip: 127.0.0.1, port: 2001}
