"""From a formula and a table to arrays and term metadata, by R's rules. Internal."""
