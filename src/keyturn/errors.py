"""The three ways in which Keyturn says no. A message names the cause and then the next step."""


class KeyturnError(Exception):
    """An expected failure: shown as one message, never as a traceback."""


class Refused(KeyturnError):
    """A rule or a check said no. Trying again changes nothing (exit status 1)."""


class BadInput(KeyturnError):
    """A flag, setting or file is wrong, and whoever gave it must mend it (exit status 2)."""


class Unavailable(KeyturnError):
    """Something could not be reached. Trying again may work (exit status 2)."""
