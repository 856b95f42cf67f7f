"""The `gradient` method: an ascent from many starts, with restarts of single antennas."""
