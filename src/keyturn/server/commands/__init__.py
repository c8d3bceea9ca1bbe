"""A command's life. Begin at `lifecycle`, through which every change to a command goes.

In order: `submit` asks one customer and `fan_out` asks many, each with `drafts` for the request
and `links` for its link. `consent_intake` stores what the customer signs, and `item_consents` picks
what the agent is sent. `released_output` opens a release and asks for the blobs, which `blob_store`
keeps. `views` shows the command and its audit record, with whom it `waits` for and the `signatures`
that it has. `retiring` closes all of an install's commands for good.
"""
