"""The general methods that `auto` is compared with."""
