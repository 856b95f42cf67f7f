"""The state of reading one file: its source, its options, and which of its arrays were used."""
