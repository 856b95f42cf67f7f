"""Problems described by plain values: settings, TOML files, and the user's code that they name."""
