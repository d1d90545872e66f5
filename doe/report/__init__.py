"""The page, its drawings, the exports and the writer of folders."""
