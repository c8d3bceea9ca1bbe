"""Section 7: which consents count, and what follows. Pure: `now` comes in as an argument."""
