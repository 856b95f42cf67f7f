"""What can move: arrays, their feasible layouts, and all antennas as one list of points."""
