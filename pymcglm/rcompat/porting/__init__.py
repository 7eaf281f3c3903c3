"""Start from R's side: its saved fits, and the calls that a script makes."""
