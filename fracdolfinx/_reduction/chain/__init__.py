"""Decay chains. Each species has its own matrices and columns, and its ancestors act as loads."""
