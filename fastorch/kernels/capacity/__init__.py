"""Water-filling, refinement and the search for the sum capacity of an uplink."""
