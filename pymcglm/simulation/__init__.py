"""Draw responses from a McGLM, and estimate power by it. Internal."""
