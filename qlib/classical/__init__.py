"""The textbook's closed forms."""
