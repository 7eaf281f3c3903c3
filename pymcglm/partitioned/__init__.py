"""McGLMs on Dask data frames. Internal: pass one to `pymcglm.mcglm`."""
