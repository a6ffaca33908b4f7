# yaml-language-server: $schema=sluice.schema.json
servers:
  everything:
    url: http://127.0.0.1:3001/mcp
roles:
  reader:
    rate: 100/min
    servers:
      everything:
        allow: ["echo", "get-.*"]
        block: ["get-env"]
