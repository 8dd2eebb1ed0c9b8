"""A calibrated head at one alpha, in operations that export: no Python branch depends on a value."""
