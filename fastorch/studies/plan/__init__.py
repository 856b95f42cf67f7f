"""Reading and checking a study's description before any work starts."""
