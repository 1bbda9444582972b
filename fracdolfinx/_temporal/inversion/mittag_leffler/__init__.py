"""The two-parameter Mittag-Leffler function for orders up to two."""

from ._function import mittag_leffler

__all__ = ["mittag_leffler"]
