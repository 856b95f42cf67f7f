"""What is known of the channel: paths, random draws, and the matrices that they give."""
