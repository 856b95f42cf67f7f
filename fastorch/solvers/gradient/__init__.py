"""The `gradient` method: autograd ascent from many starts, with restarts of single antennas."""
