"""Where a store's files lie: folders, object storage and temporary space, with their locks."""
