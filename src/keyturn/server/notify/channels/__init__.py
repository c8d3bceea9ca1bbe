"""Sending one message to one URL. Nothing here knows of the database or of retries."""
