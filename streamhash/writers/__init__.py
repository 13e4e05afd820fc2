"""Writing records back in their own formats, with no value altered, and any further columns."""
