"""The vendor's side of the command line: the API's client, template files and released output."""
