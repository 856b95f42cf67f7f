"""Figures. They use Matplotlib without pyplot, and leave its settings as they were."""
