"""Solutions in files: saved whole, or as fields for ParaView."""
