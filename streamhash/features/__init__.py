"""From the cells of records to feature ids: column kinds, tokens, numbers and categories."""
