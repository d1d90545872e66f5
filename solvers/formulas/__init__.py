"""Users' formulas: parsing, derivatives and code generation."""
