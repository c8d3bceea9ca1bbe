"""The vendor's web console, at the server's root. Begin at `routes/`.

It changes things only through the API's own functions, and so has no rule of its own.

`visitors` knows who is signed in, and whether a form came from the console itself.
`overview` reads the two views that the API has no call for: the fleet, and one name across it.
`evidence` verifies a command's record, and `verified_output` the bytes that the record releases.
`replies` turns all that into HTML, with `labels` for the short words.
"""
