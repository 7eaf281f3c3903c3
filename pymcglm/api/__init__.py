"""The public functions and result classes. They are thin, and call what lies below.

What few fits need, such as reports, is imported where it is called, to keep the import quick.
"""
