"""Groundwater flow, whether it is solved for, typed or saved."""
