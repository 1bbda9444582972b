"""The transport equation's coefficients, forms and loads."""
