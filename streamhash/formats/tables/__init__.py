"""CSV, TSV, JSONL and Parquet, read by Arrow. They need the extra [tables]."""
