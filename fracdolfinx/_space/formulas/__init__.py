"""Forms that hold u itself."""
