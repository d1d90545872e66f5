"""From field sheets and designs to visits."""
