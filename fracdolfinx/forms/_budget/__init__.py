"""Where the mass is and has gone, and where it is above a limit."""
