"""Parquet files, Arrow IPC files and data frames. They need the extra [tables]."""
