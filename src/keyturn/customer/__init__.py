"""The customer's side: signing, pinning, reviewing and revoking."""
