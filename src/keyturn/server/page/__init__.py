"""The approval page: what it knows, what it shows, and what it takes back."""
