"""From a TOML case file to a problem."""
