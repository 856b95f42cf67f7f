"""Problems and solutions, which put geometry, channels and objectives together."""
