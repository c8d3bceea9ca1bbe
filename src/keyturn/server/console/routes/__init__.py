"""The console's routes, a file for each part of it. Only those in `signing_in` need no session."""

from keyturn.server.console.routes import asking, fleet_pages, following, reading_output, signing_in

ROUTERS = (
    signing_in.router,
    fleet_pages.router,
    asking.router,
    following.router,
    reading_output.router,
)
