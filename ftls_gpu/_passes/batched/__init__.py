"""Many small fits: their data (`batch`), the rows of each (`layouts`), and their R factors (`factors`, `windows`)."""
