"""Each scenario starts with a healthy cluster. Afterwards it must be healthy again, with all its data."""
