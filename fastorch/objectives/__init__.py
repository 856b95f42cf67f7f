"""What is wanted of a channel matrix. Nothing here knows of paths or positions."""
