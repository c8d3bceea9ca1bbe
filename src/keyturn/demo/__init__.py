"""The whole story on one machine, through the real command line."""
