"""The state of one reading of a user's file: its source, its options, and what was used of it."""
