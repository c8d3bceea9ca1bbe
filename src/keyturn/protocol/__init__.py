"""The signed formats and the wire, as docs/protocol.md defines them. Pure."""
