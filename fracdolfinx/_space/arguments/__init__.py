"""The types and checks of a problem's arguments."""
