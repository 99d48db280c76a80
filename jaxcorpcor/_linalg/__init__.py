"""Matrix functions, factorisations and repairs, with derivatives that survive ties."""
