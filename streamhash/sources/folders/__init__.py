"""Folders that are not the sum of their files: tables with a log, and data sets with splits."""
