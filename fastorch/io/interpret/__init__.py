"""Turning a file's columns and arrays into gains, directions and positions, in any format."""
