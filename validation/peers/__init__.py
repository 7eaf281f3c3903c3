"""Where R's other packages do the same job as we do."""
