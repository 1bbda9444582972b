"""Tables as laboratories save them, and CSV files for results."""

from fracdolfinx._io.tables.reader import LeftOut, Measurements, read_table
from fracdolfinx._io.tables.writer import write_csv

__all__ = ["LeftOut", "Measurements", "read_table", "write_csv"]
