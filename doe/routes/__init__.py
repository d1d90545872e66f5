"""Tours, crews, travel costs, and the trade between information and travel."""
