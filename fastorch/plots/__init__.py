"""Figures. They use Matplotlib without pyplot, so no global state changes."""
