"""Drawing a study's channels, solving them and scoring the answers."""
