"""Results for people: HTML reports that open offline."""
