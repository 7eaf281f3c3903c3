"""A fit as a report: its content, its words and its formats. Internal."""
