"""From sets of ids to codes."""
