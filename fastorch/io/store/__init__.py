"""fastorch's own versioned files of channels and solutions."""
