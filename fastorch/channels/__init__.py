"""What is known of the channel: paths, random draws, ensembles, pilots, and channel matrices."""
