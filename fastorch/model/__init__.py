"""The system model: paths, arrays, problems, capacity, water-filling and solutions."""
