"""A study's tables, summaries and logs."""
