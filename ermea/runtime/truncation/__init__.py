"""Which states to keep, and how far to look beyond them."""
