"""Tables, field files and saved arrays."""
