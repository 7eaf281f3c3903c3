"""Reading files, the analysis file, the report and the command line. Internal."""
