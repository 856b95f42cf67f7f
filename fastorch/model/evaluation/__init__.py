"""The public, differentiable model: channels, capacities and values at a user's own layout."""
