"""Reading a bash command, to learn what it would do with each value."""
