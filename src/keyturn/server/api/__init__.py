"""The HTTP routes: `agent`, `link` and `page`, `public`, and those that build on `vendor`."""
