"""The public, differentiable model: channels, capacities and values at a given layout."""
